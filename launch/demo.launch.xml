<launch>
  <!-- Calibrate a simulated arm, and print the error against the truth. End it with Ctrl-C. -->
  <arg name="seed" default="0" description="Chooses the mount, the lens, the scene and the motion."/>
  <arg name="motion" default="general" description="The kind of motion, as for handeye simulate."/>
  <arg name="duration" default="20.0" description="Seconds of motion."/>
  <arg name="domain_id" default="87" description="The ROS_DOMAIN_ID, which must not be a real robot's."/>

  <!-- The simulated TF must not reach a real robot. -->
  <set_env name="ROS_DOMAIN_ID" value="$(var domain_id)"/>
  <set_env name="ROS_AUTOMATIC_DISCOVERY_RANGE" value="LOCALHOST"/>
  <let name="is_humble" value="true"/>
  <set_env name="ROS_LOCALHOST_ONLY" value="1" if="$(var is_$(env ROS_DISTRO humble) false)"/>
  <set_env name="ROS_STATIC_PEERS" value=""/>
  <set_env name="ROS_DISCOVERY_SERVER" value=""/>

  <include file="$(find-pkg-share handeye_ros)/launch/calibrate.launch.xml">
    <arg name="name" value="demo"/>
    <arg name="resume" value="false"/>
    <arg name="image_topic" value="/camera/color/image_raw"/>
  </include>

  <node pkg="handeye_ros" exec="simulator_node" namespace="$(var namespace)" output="screen">
    <param name="seed" value="$(var seed)"/>
    <param name="mount" value="$(var mount)" type="str"/>
    <param name="motion" value="$(var motion)" type="str"/>
    <param name="duration" value="$(var duration)"/>
  </node>
</launch>
