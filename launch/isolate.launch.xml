<launch>
  <!-- Keeps what is started after it on this computer, and away from a real robot. The demo and the replay include it. -->
  <arg name="domain_id" default="87" description="The ROS_DOMAIN_ID, which must not be a real robot's."/>

  <set_env name="ROS_DOMAIN_ID" value="$(var domain_id)"/>
  <set_env name="ROS_AUTOMATIC_DISCOVERY_RANGE" value="LOCALHOST"/>
  <let name="is_humble" value="true"/>
  <set_env name="ROS_LOCALHOST_ONLY" value="1" if="$(var is_$(env ROS_DISTRO humble) false)"/>

  <!-- Each of these can name other computers, whatever the range of discovery is. -->
  <unset_env name="ROS_STATIC_PEERS"/>
  <unset_env name="ROS_DISCOVERY_SERVER"/>
  <unset_env name="FASTRTPS_DEFAULT_PROFILES_FILE"/>
  <unset_env name="FASTDDS_DEFAULT_PROFILES_FILE"/>
  <unset_env name="CYCLONEDDS_URI"/>
  <unset_env name="ZENOH_SESSION_CONFIG_URI"/>
  <unset_env name="ZENOH_CONFIG_OVERRIDE"/>

  <!-- Zenoh goes through the user's router, which may reach the robot, so the default DDS takes its place. -->
  <let name="is_rmw_zenoh_cpp" value="true"/>
  <unset_env name="RMW_IMPLEMENTATION" if="$(var is_$(env RMW_IMPLEMENTATION none) false)"/>
</launch>
