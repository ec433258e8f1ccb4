<launch>
  <!-- Put a saved calibration on /tf_static. -->
  <arg name="name" default="default" description="The calibration saved under this name, by us or by easy_handeye2."/>
  <arg name="result_file" default="" description="A result.json or .calib, in place of the name."/>
  <arg name="use_sim_time" default="false" description="As for the rest of the robot's nodes."/>
  <arg name="namespace" default="/handeye" description="Use one namespace for each camera."/>

  <node pkg="handeye_ros" exec="publisher_node" namespace="$(var namespace)" output="screen" respawn="true" respawn_delay="2">
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <param name="name" value="$(var name)" type="str"/>
    <param name="result_file" value="$(var result_file)" type="str"/>
  </node>
</launch>
