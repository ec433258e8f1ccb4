"""Answers lookups with tf2's BufferCore, under the system's Python with Debian's python3-tf2. JSON in, JSON out."""

import json
import sys

import genpy
import tf2_py
from geometry_msgs.msg import Quaternion, TransformStamped, Vector3

job = json.load(sys.stdin)
buffer = tf2_py.BufferCore(genpy.Duration(100_000))
for parent, child, nanoseconds, translation, xyzw, static in job['transforms']:
    message = TransformStamped(child_frame_id=child)
    message.header.frame_id, message.header.stamp = parent, genpy.Time(*divmod(nanoseconds, 10**9))
    message.transform.translation, message.transform.rotation = Vector3(*translation), Quaternion(*xyzw)
    (buffer.set_transform_static if static else buffer.set_transform)(message, 'test')

answers = []
for target, source, nanoseconds in job['lookups']:
    try:
        found = buffer.lookup_transform_core(target, source, genpy.Time(*divmod(nanoseconds, 10**9))).transform
        t, q = found.translation, found.rotation
        answers.append([t.x, t.y, t.z, q.x, q.y, q.z, q.w])
    except tf2_py.TransformException:
        answers.append(None)
json.dump(answers, sys.stdout)
