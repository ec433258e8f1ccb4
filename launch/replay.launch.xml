<launch>
  <!-- Play a bag through the four nodes, then calibrate. Every argument of calibrate.launch.xml applies. -->
  <arg name="bag" description="The bag to play."/>
  <arg name="rate" default="1.0" description="Speed of play. Lower it if the tracker drops images."/>
  <arg name="name" default="replay" description="The session and results are kept in ROS_HOME/handeye/NAME."/>
  <arg name="resume" default="false" description="Add this bag to the saved session."/>

  <!-- A bag may hold commands, so it is played where no robot listens. -->
  <include file="$(find-pkg-share handeye_ros)/launch/isolate.launch.xml"/>

  <include file="$(find-pkg-share handeye_ros)/launch/calibrate.launch.xml"/>

  <!-- The delay lets the nodes start and subscribe. Values reach the shell as arguments, never as code. -->
  <let name="script" value='ros2 bag play "$0" --rate "$1" --delay 8 &amp;&amp; ros2 service call "$2/calibrate" std_srvs/srv/Trigger'/>
  <executable name="replay" cmd="sh -c $(var script) $(var bag) $(var rate) $(var namespace)" output="screen"/>
</launch>
