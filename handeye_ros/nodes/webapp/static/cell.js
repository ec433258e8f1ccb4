// The cell in 3D, without perspective and with z up. A pose is its x, y and z axes, then its position, in metres.
import {$} from './dom.js';

const canvas = $('scene'), pen = canvas.getContext('2d');
const AXES = ['#e5534b', '#2ea86b', '#4c8dff'];
const KEYS = {
  ArrowLeft: [0.12, 0, 1], ArrowRight: [-0.12, 0, 1], ArrowUp: [0, -0.12, 1], ArrowDown: [0, 0.12, 1],
  '+': [0, 0, 1.2], '=': [0, 0, 1.2], '-': [0, 0, 1 / 1.2],
};
let cell = null, role = '', yaw = 0.7, pitch = 0.35, zoom = 1;

const colour = name => getComputedStyle(canvas).getPropertyValue(name);
const within = ([x, y, z, at], [a, b, c]) => at.map((value, k) => value + a * x[k] + b * y[k] + c * z[k]);

function draw() {
  const {clientWidth: width, clientHeight: height} = canvas;
  if (!cell || !width) return;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, {font: `600 13px ${getComputedStyle(canvas).fontFamily}`, lineJoin: 'round', lineCap: 'round'});
  const scale = zoom * 0.56 * Math.min(width, height) / cell.radius, unit = cell.radius / 10;
  const project = point => {
    const [x, y, z] = point.map((value, k) => scale * (value - cell.centre[k]));
    const right = x * Math.cos(yaw) + y * Math.sin(yaw), away = y * Math.cos(yaw) - x * Math.sin(yaw);
    return [width / 2 + right, height / 2 - z * Math.cos(pitch) - away * Math.sin(pitch)];
  };
  const line = (points, style, thickness) => {
    Object.assign(pen, {strokeStyle: style, lineWidth: thickness});
    pen.beginPath();
    points.forEach(point => pen.lineTo(...project(point)));
    pen.stroke();
  };
  const frustum = (pose, size, style, thickness) => {
    const [a, b, c, d] = [[-4, -3], [4, -3], [4, 3], [-4, 3]].map(([x, y]) => within(pose, [x, y, 7].map(v => v * size / 7)));
    line([a, b, c, d, a, pose[3], b, c, pose[3], d], style, thickness);
  };

  pen.fillStyle = colour('--quiet');
  cell.points.map(project).forEach(([x, y]) => pen.fillRect(x - 0.8, y - 0.8, 1.6, 1.6));
  pen.globalAlpha = 0.4;
  const accent = colour('--accent'), camera = cell.cameras.at(-1);
  cell.cameras.forEach(pose => frustum(pose, unit / 2, accent, 1));
  pen.globalAlpha = 1;
  frustum(camera, 1.3 * unit, colour('--good'), 2.5);
  cell.others.forEach(pose => frustum(pose, 1.3 * unit, colour('--warn'), 2.5));
  line([cell.frames.at(-1).pose[3], camera[3]], colour('--text'), 2);
  for (const {name, pose} of cell.frames) {
    AXES.forEach((style, axis) => line([pose[3], within(pose, [0, 1, 2].map(k => 1.3 * unit * (k === axis)))], style, 3));
    const [x, y] = project(pose[3]);
    pen.fillStyle = colour('--text');
    pen.fillText(name, x + 10, y - 10);
  }
}

function turn(across, down, factor) {
  [yaw, pitch, zoom] = [yaw + across, pitch + down, Math.min(Math.max(zoom * factor, 0.2), 20)];
  draw();
}

export function showCell(latest) {
  cell = latest;
  showCellOf(role);
}

// The scene is that of one solve, so it is shown only beside that solve's result.
export function showCellOf(shown) {
  role = shown;
  $('scene-card').hidden = cell?.role !== role;
  $('other-cameras').hidden = !cell?.others.length;
  draw();
}

canvas.onpointermove = event => event.buttons && turn(-event.movementX / 150, event.movementY / 150, 1);
$('zoom-in').onclick = () => turn(0, 0, 1.5);
$('zoom-out').onclick = () => turn(0, 0, 1 / 1.5);
// A pinch on a touchpad comes as a wheel with Ctrl. The plain wheel goes on scrolling the page.
canvas.addEventListener('wheel', event => {
  if (!event.ctrlKey) return;
  event.preventDefault();
  turn(0, 0, Math.exp(-event.deltaY / 300));
}, {passive: false});
canvas.onkeydown = event => {
  if (!KEYS[event.key] || event.ctrlKey || event.altKey || event.metaKey) return;
  event.preventDefault();
  turn(...KEYS[event.key]);
};
new ResizeObserver(draw).observe(canvas);
matchMedia('(prefers-color-scheme: dark)').onchange = draw;
