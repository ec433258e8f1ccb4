// Draws `scene` without perspective, z up, in CSS pixels. A camera is its x, y and z axes, then its position.
const canvas = document.getElementById('scene');
const pen = canvas.getContext('2d');
const START = {yaw: 0.7, pitch: 0.25, zoom: 1}, ZOOMS = [0.3, 20];
const pointers = new Map();
let view = {...START}, width, height, scale;

function project([x, y, z]) {
  const {yaw, pitch} = view;
  const right = x * Math.cos(yaw) + y * Math.sin(yaw), away = y * Math.cos(yaw) - x * Math.sin(yaw);
  return [width / 2 + scale * right, height / 2 - scale * (z * Math.cos(pitch) + away * Math.sin(pitch))];
}

// The legend and the drawing take their colours from one place in the style sheet.
function colourOf(name) {
  return getComputedStyle(canvas).getPropertyValue(`--${name}`);
}

function stroke(pixels, colour, thickness) {
  pen.beginPath();
  pixels.forEach(pixel => pen.lineTo(...pixel));
  pen.strokeStyle = colour;
  pen.lineWidth = thickness;
  pen.stroke();
}

function squares(points, colour, side) {
  pen.fillStyle = colour;
  points.map(project).forEach(([x, y]) => pen.fillRect(x - side / 2, y - side / 2, side, side));
}

function label(text, [x, y], colour) {
  pen.fillStyle = colour;
  pen.fillText(text, x < width ? Math.min(x, width - pen.measureText(text).width - 4) : x, y);
}

function drawCamera([x, y, z, at], colour, size) {
  const [wide, high] = scene.halfView;
  const corner = (a, b) => at.map((value, k) => value + size * (a * wide * x[k] + b * high * y[k] + z[k]));
  const [a, b, c, d] = [corner(-1, -1), corner(1, -1), corner(1, 1), corner(-1, 1)];
  stroke([a, b, c, d, a, at, b, c, at, d].map(project), colour, 13 * size);
}

// The longest round length that takes at most a quarter of the width.
function drawRuler() {
  const most = 100 * scene.metres * width / 4 / scale, decade = 10 ** Math.floor(Math.log10(most));
  const centimetres = decade * [5, 2, 1].find(step => step * decade <= most * 1.000001);
  stroke([[15, height - 15], [15 + width / 4 * centimetres / most, height - 15]], colourOf('arm'), 2);
  label(`${+centimetres.toPrecision(1)} cm`, [15, height - 22], colourOf('arm'));
}

function draw() {
  [width, height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  scale = 0.46 * Math.min(width, height) * view.zoom;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = '14px system-ui, sans-serif';
  pen.lineJoin = 'round';
  const [points, path, views, arm, cameras] = ['points', 'paths', 'views', 'arm', 'cameras'].map(colourOf);
  squares(scene.points, points, 2);
  scene.paths.forEach(each => stroke(each.map(project), path, 1));
  scene.views.forEach(each => drawCamera(each, views, 0.06));
  stroke(scene.arm.map(project), arm, 4);
  squares(scene.arm, arm, 9);
  scene.cameras.forEach(([name, camera], count) => {
    const [x, y] = project(camera[3]);
    drawCamera(camera, cameras, 0.12);
    label(name, [x + 12, y - 6 - 15 * (count % 2)], cameras);
  });
  [...'xyz'].forEach((name, axis) => {
    const tip = project(scene.origin.map((value, k) => value + 0.2 * (k === axis)));
    stroke([project(scene.origin), tip], colourOf(name), 2);
    label(name, [tip[0] + 3, tip[1] - 3], colourOf(name));
  });
  if (scene.metres && width) drawRuler();
}

function zoomBy(factor) {
  view.zoom = Math.min(Math.max(view.zoom * factor, ZOOMS[0]), ZOOMS[1]);
  draw();
}

canvas.addEventListener('pointerdown', event => {
  pointers.set(event.pointerId, [event.clientX, event.clientY]);
  canvas.setPointerCapture(event.pointerId);
});
canvas.addEventListener('lostpointercapture', event => pointers.delete(event.pointerId));
canvas.addEventListener('pointermove', event => {
  if (!pointers.has(event.pointerId)) return;
  const [x, y] = pointers.get(event.pointerId), other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
  pointers.set(event.pointerId, [event.clientX, event.clientY]);
  if (other) {
    const apart = (a, b) => Math.max(Math.hypot(a - other[0], b - other[1]), 1);
    return zoomBy(apart(event.clientX, event.clientY) / apart(x, y));
  }
  view.yaw -= (event.clientX - x) / 150;
  view.pitch += (event.clientY - y) / 150;
  draw();
});
// A plain wheel scrolls the page. A touchpad's pinch comes as a wheel with Ctrl.
canvas.addEventListener('wheel', event => {
  if (!event.ctrlKey) return;
  event.preventDefault();
  zoomBy(Math.exp(-event.deltaY / 300));
}, {passive: false});
document.getElementById('zoom-in').onclick = () => zoomBy(1.5);
document.getElementById('zoom-out').onclick = () => zoomBy(1 / 1.5);
document.getElementById('zoom-reset').onclick = () => { view = {...START}; draw(); };
addEventListener('resize', draw);
draw();
