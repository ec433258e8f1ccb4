<launch>
  <!-- The four nodes, for a real arm. -->

  <!-- easy_handeye2's arguments are the defaults of ours. -->
  <arg name="robot_base_frame" default="base_link" description="easy_handeye2's name for base_frame."/>
  <arg name="robot_effector_frame" default="tool0" description="easy_handeye2's name for effector_frame."/>
  <arg name="tracking_base_frame" default="" description="easy_handeye2's name for camera_frame."/>
  <arg name="tracking_marker_frame" default="" description="easy_handeye2's name for marker_frame."/>
  <arg name="calibration_type" default="eye_in_hand" description="easy_handeye2's name for mount.">
    <choice value="eye_in_hand"/>
    <choice value="eye_on_base"/>
  </arg>
  <let name="mount_for_eye_in_hand" value="eye_in_hand"/>
  <let name="mount_for_eye_on_base" value="eye_to_hand"/>

  <arg name="image_topic" default="" description="The Image or CompressedImage topic. Empty: the only one there is."/>
  <arg name="camera_info_topic" default="" description="The CameraInfo topic. Empty: beside the image topic."/>
  <arg name="base_frame" default="$(var robot_base_frame)" description="The robot's base frame."/>
  <arg name="effector_frame" default="$(var robot_effector_frame)" description="The robot's effector frame."/>
  <arg name="mount" default="$(var mount_for_$(var calibration_type))" description="Where the camera is.">
    <choice value="eye_in_hand"/>
    <choice value="eye_to_hand"/>
  </arg>
  <arg name="name" default="default" description="The session and results are kept in ROS_HOME/handeye/NAME."/>
  <arg name="resume" default="true" description="Carry on with the saved session. False: set it aside."/>
  <arg name="camera_frame" default="$(var tracking_base_frame)" description="Empty: the images' frame_id."/>
  <arg name="rectified" default="auto" description="Whether the images are rectified: auto, yes or no."/>
  <arg name="depth" default="" description="The aligned depth topic, or none. Empty: found beside the image topic."/>
  <arg name="other_camera" default="" description="More image topics, with commas; TOPIC=eye_to_hand for a fixed camera."/>
  <arg name="urdf" default="" description="The arm's URDF file. Empty: /robot_description."/>
  <arg name="kinematics" default="auto" description="auto: correct the arm where the data shows it wrong. trust: never."/>
  <arg name="board" default="" description="A calibration board in view. Empty: none."/>
  <arg name="marker_frame" default="$(var tracking_marker_frame)" description="A marker on TF, in place of images."/>
  <arg name="tolerance_mm" default="5.0" description="The translation error that is good enough."/>
  <arg name="tolerance_deg" default="0.5" description="The rotation error that is good enough."/>
  <arg name="auto_calibrate" default="false" description="Calibrate without a service call once there is enough."/>
  <arg name="params_file" default="$(find-pkg-share handeye_ros)/config/handeye.yaml" description="Other parameters."/>
  <arg name="use_sim_time" default="false" description="As for the rest of the robot's nodes."/>
  <arg name="namespace" default="/handeye" description="Another namespace and name calibrate another camera."/>
  <arg name="tracker" default="true" description="Start the tracker on this computer."/>
  <arg name="solver" default="true" description="Start the other three nodes on this computer."/>
  <arg name="web" default="true" description="Serve the operator's page, beside the solver."/>
  <arg name="web_host" default="127.0.0.1" description="The page's address. 0.0.0.0: every network, with a token."/>
  <arg name="web_port" default="8642" description="The page's port."/>
  <arg name="rviz" default="false" description="Start RViz."/>

  <node pkg="handeye_ros" exec="tracker_node" namespace="$(var namespace)" output="screen" if="$(var tracker)"
        respawn="true" respawn_delay="2">
    <param from="$(var params_file)"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <param name="image_topic" value="$(var image_topic)" type="str"/>
    <param name="camera_info_topic" value="$(var camera_info_topic)" type="str"/>
    <param name="mount" value="$(var mount)" type="str"/>
    <param name="depth" value="$(var depth)" type="str"/>
    <param name="other_camera" value="$(var other_camera)" type="str"/>
    <param name="rectified" value="$(var rectified)" type="str"/>
    <param name="board" value="$(var board)" type="str"/>
    <param name="marker_frame" value="$(var marker_frame)" type="str"/>
  </node>

  <node pkg="handeye_ros" exec="pose_collector_node" namespace="$(var namespace)" output="screen" if="$(var solver)"
        respawn="true" respawn_delay="2">
    <param from="$(var params_file)"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <param name="name" value="$(var name)" type="str"/>
    <param name="resume" value="$(var resume)"/>
    <!-- By this a respawned collector knows that the saved session is its own, whatever resume says. -->
    <env name="HANDEYE_LAUNCH" value="$(anon handeye)"/>
    <param name="image_topic" value="$(var image_topic)" type="str"/>
    <param name="other_camera" value="$(var other_camera)" type="str"/>
    <param name="urdf" value="$(var urdf)" type="str"/>
    <param name="base_frame" value="$(var base_frame)" type="str"/>
    <param name="effector_frame" value="$(var effector_frame)" type="str"/>
    <param name="mount" value="$(var mount)" type="str"/>
    <param name="camera_frame" value="$(var camera_frame)" type="str"/>
    <param name="board" value="$(var board)" type="str"/>
    <param name="marker_frame" value="$(var marker_frame)" type="str"/>
  </node>

  <node pkg="handeye_ros" exec="sfm_node" namespace="$(var namespace)" output="screen" if="$(var solver)"
        respawn="true" respawn_delay="2">
    <param name="use_sim_time" value="$(var use_sim_time)"/>
  </node>

  <node pkg="handeye_ros" exec="calibrator_node" namespace="$(var namespace)" output="screen" if="$(var solver)"
        respawn="true" respawn_delay="2">
    <param from="$(var params_file)"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <param name="name" value="$(var name)" type="str"/>
    <param name="tolerance_mm" value="$(var tolerance_mm)"/>
    <param name="tolerance_deg" value="$(var tolerance_deg)"/>
    <param name="kinematics" value="$(var kinematics)" type="str"/>
    <param name="auto_calibrate" value="$(var auto_calibrate)"/>
  </node>

  <group if="$(var solver)">
    <node pkg="handeye_ros" exec="web_node" namespace="$(var namespace)" output="screen" if="$(var web)"
          respawn="true" respawn_delay="2">
      <param name="web_host" value="$(var web_host)" type="str"/>
      <param name="web_port" value="$(var web_port)"/>
    </node>
  </group>

  <group if="$(var rviz)">
    <node pkg="rviz2" exec="rviz2" args="-d $(find-pkg-share handeye_ros)/config/handeye.rviz -f $(var base_frame)">
      <param name="use_sim_time" value="$(var use_sim_time)"/>
      <remap from="/handeye/debug_image" to="$(var namespace)/debug_image"/>
      <remap from="/handeye/points" to="$(var namespace)/points"/>
      <remap from="/handeye/camera_path" to="$(var namespace)/camera_path"/>
      <remap from="/handeye/suggestions" to="$(var namespace)/suggestions"/>
      <remap from="/handeye/result_pose" to="$(var namespace)/result_pose"/>
    </node>
  </group>
</launch>
