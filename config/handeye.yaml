# Parameters that are not launch arguments, at their defaults. Copy this file, and pass it as params_file.
# docs/ros_interface.md lists them all.
/**:
  ros__parameters:
    max_keyframes: 400
    max_translation_mm: 150.0
    max_rotation_deg: 30.0
    refine_intrinsics: true
    estimate_time_offset: true
