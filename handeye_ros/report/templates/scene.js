// Draws `scene` without perspective, z up. A camera is its x, y and z axes, then its position.
const canvas = document.getElementById('scene');
const pen = canvas.getContext('2d');
let yaw = 0.7, pitch = 0.25, zoom = 0.46 * canvas.height;

function project([x, y, z]) {
  const right = x * Math.cos(yaw) + y * Math.sin(yaw), away = y * Math.cos(yaw) - x * Math.sin(yaw);
  return [canvas.width / 2 + zoom * right, canvas.height / 2 - zoom * (z * Math.cos(pitch) + away * Math.sin(pitch))];
}

function stroke(pixels, colour, width) {
  pen.beginPath();
  pixels.forEach(pixel => pen.lineTo(...pixel));
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.stroke();
}

function label(text, [x, y], colour) {
  pen.fillStyle = colour;
  pen.fillText(text, x, y);
}

function drawCamera([x, y, z, at], colour, size) {
  const [wide, high] = scene.halfView;
  const corner = (a, b) => at.map((value, k) => value + size * (a * wide * x[k] + b * high * y[k] + z[k]));
  const [a, b, c, d] = [corner(-1, -1), corner(1, -1), corner(1, 1), corner(-1, 1)];
  stroke([a, b, c, d, a, at, b, c, at, d].map(project), colour, 25 * size);
}

function draw() {
  pen.clearRect(0, 0, canvas.width, canvas.height);
  pen.font = '26px system-ui, sans-serif';
  pen.lineJoin = 'round';
  pen.fillStyle = '#4a5565';
  scene.points.map(project).forEach(([x, y]) => pen.fillRect(x - 2, y - 2, 4, 4));
  scene.paths.forEach(path => stroke(path.map(project), '#9cc2e8', 2));
  scene.views.forEach(view => drawCamera(view, '#2b6cb0', 0.06));
  stroke(scene.arm.map(project), '#1c2430', 9);
  pen.fillStyle = '#1c2430';
  scene.arm.map(project).forEach(([x, y]) => pen.fillRect(x - 9, y - 9, 18, 18));
  scene.cameras.forEach(([name, camera], count) => {
    const [x, y] = project(camera[3]);
    drawCamera(camera, '#d95f02', 0.12);
    label(name, [x + 24, y - 12 - 28 * (count % 2)], '#d95f02');
  });
  ['#c0392b', '#1d8348', '#2b4bb0'].forEach((colour, axis) => {
    const tip = project(scene.origin.map((value, k) => value + 0.2 * (k === axis)));
    stroke([project(scene.origin), tip], colour, 4);
    label('xyz'[axis], [tip[0] + 6, tip[1] - 6], colour);
  });
  if (scene.ruler) {
    stroke([[30, canvas.height - 30], [30 + zoom * scene.ruler[0], canvas.height - 30]], '#1c2430', 4);
    label(scene.ruler[1], [30, canvas.height - 44], '#1c2430');
  }
}

canvas.addEventListener('pointermove', event => {
  if (!event.buttons) return;
  if (event.shiftKey) {
    zoom *= Math.exp(-event.movementY / 150);
  } else {
    yaw -= event.movementX / 150;
    pitch += event.movementY / 150;
  }
  draw();
});
draw();
