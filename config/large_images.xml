<?xml version="1.0" encoding="UTF-8"?>
<!-- A Fast DDS profile for the camera driver: see docs/real_arm.md.
     The default shared memory is 512 kB, so a larger image overwrites its own start unless the reader keeps pace.
     This adds a larger segment, and changes nothing about the network or discovery. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>16777216</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_images" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
