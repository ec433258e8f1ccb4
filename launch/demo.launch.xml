<launch>
  <!-- Calibrate a simulated arm, and print the error against the truth. End it with Ctrl-C. -->
  <arg name="seed" default="0" description="Chooses the mount, the lens, the scene and the motion."/>
  <arg name="motion" default="general" description="The kind of motion, as for handeye simulate."/>
  <arg name="duration" default="20.0" description="Seconds of motion."/>
  <arg name="readout" default="0.0" description="Seconds of the camera's rolling shutter."/>
  <arg name="intrinsics" default="exact" description="What CameraInfo says: exact, no_distortion or none."/>
  <arg name="arm" default="" description="six_joints or a URDF file: an arm that reports its joints."/>
  <arg name="joint_offset" default="0.0" description="RMS degrees by which the joints' zeros are off."/>
  <arg name="depth_encoding" default="none" description="Aligned depth: 16UC1, 32FC1 or compressedDepth."/>
  <arg name="second_camera" default="none" description="On the wrist: stereo, stereo_rectified or side."/>
  <arg name="fixed_camera" default="false" description="Add a camera a metre above the table."/>

  <!-- The simulated TF must not reach a real robot. -->
  <include file="$(find-pkg-share handeye_ros)/launch/isolate.launch.xml"/>

  <let name="second_none" value=""/>
  <let name="second_stereo" value="/camera/right/image_raw"/>
  <let name="second_stereo_rectified" value="/camera/right/image_raw"/>
  <let name="second_side" value="/side_camera/image_raw"/>
  <let name="fixed" value=""/>
  <let name="fixed" value=",/fixed_camera/image_raw=eye_to_hand" if="$(var fixed_camera)"/>
  <include file="$(find-pkg-share handeye_ros)/launch/calibrate.launch.xml">
    <arg name="name" value="demo"/>
    <arg name="resume" value="false"/>
    <arg name="image_topic" value="/camera/color/image_raw"/>
    <arg name="other_camera" value="$(var second_$(var second_camera))$(var fixed)"/>
  </include>

  <node pkg="handeye_ros" exec="simulator_node" namespace="$(var namespace)" output="screen">
    <param name="seed" value="$(var seed)"/>
    <param name="mount" value="$(var mount)" type="str"/>
    <param name="motion" value="$(var motion)" type="str"/>
    <param name="duration" value="$(var duration)"/>
    <param name="readout" value="$(var readout)"/>
    <param name="intrinsics" value="$(var intrinsics)" type="str"/>
    <param name="urdf" value="$(var arm)" type="str"/>
    <param name="joint_offset" value="$(var joint_offset)"/>
    <param name="depth" value="$(var depth_encoding)" type="str"/>
    <param name="second_camera" value="$(var second_camera)" type="str"/>
    <param name="fixed_camera" value="$(var fixed_camera)"/>
  </node>
</launch>
