// Move: the live image, the next motion on it and in words, and how far the collection has come.
import {$, barRow, capital, fill, gauges, make} from './dom.js';
import {send} from './socket.js';

const STALE_MS = 4000;
// Metres and radians below which a part of the move is not worth a word.
const LEAST_SHIFT = 0.01, LEAST_TURN = 0.04;
// By optical axis (x right, y down, z forward), the words for its negative and its positive sense.
const SHIFTS = [['move left', 'move right'], ['move up', 'move down'], ['move back', 'move closer']];
const TURNS = [['tilt down', 'tilt up'], ['pan left', 'pan right'], ['roll anticlockwise', 'roll clockwise']];
// A fixed camera watches the hand, and we speak of the hand's side that faces it.
const FACING = [-1, -1, 1], TOWARD = [1, 1, -1];
let staleness;

const times = (vector, signs) => vector.map((value, axis) => value * signs[axis]);
const mainAxis = vector => vector.map(Math.abs).indexOf(Math.max(...vector.map(Math.abs)));
const wordFor = (vector, words) => words[mainAxis(vector)][Number(vector[mainAxis(vector)] > 0)];
const polar = (radius, angle) => [radius * Math.cos(angle), radius * Math.sin(angle)];

// The path of an arrow through these points.
function arrow(points) {
  const [[x0, y0], [x, y]] = points.slice(-2), heading = Math.atan2(y - y0, x - x0);
  const [left, right] = [2.45, -2.45].map(angle => polar(15, heading + angle)).map(([dx, dy]) => [x + dx, y + dy]);
  return `M${points.join('L')}M${left}L${[x, y]}L${right}`;
}

const ring = ([x, y], radius) => `M${x - radius},${y}a${radius},${radius} 0 1 0 0,-0.1Z`;

// A shift across the image is drawn off the centre, which leaves room for a turn in the same direction.
function shiftPath(shift) {
  if (mainAxis(shift) === 2) {
    const radii = shift[2] > 0 ? [92, 122] : [122, 92];  // what comes closer grows
    return [1, 3, 5, 7].map(eighth => arrow(radii.map(radius => polar(radius, eighth * Math.PI / 4)))).join('');
  }
  const heading = Math.atan2(shift[1], shift[0]), [x, y] = polar(36, heading + Math.PI / 2);
  return arrow([-36, 36].map(radius => polar(radius, heading)).map(([dx, dy]) => [x + dx, y + dy]));
}

// A roll is an arc about the centre. A pan or a tilt is an arrow to the ring at which to aim.
function turnPath(turn) {
  if (mainAxis(turn) === 2) {
    return arrow(Array.from({length: 25}, (_, step) => polar(72, -Math.PI / 2 + Math.sign(turn[2]) * (step / 12 - 1))));
  }
  const heading = Math.atan2(-turn[0], turn[1]);
  return arrow([[0, 0], polar(48, heading)]) + ring(polar(73, heading), 13);
}

// The parts of a move, each with its kind, a few words, and an SVG path. All are as seen in the image.
export function partsOf(move, fixedCamera) {
  if (!move?.in_camera) return [];
  let shift = move.in_camera.slice(0, 3), turn = move.in_camera.slice(3);
  if (fixedCamera) [shift, turn] = [times(shift, TOWARD), times(turn, FACING)];
  return [
    Math.hypot(...shift) > LEAST_SHIFT && {kind: 'shift', words: wordFor(shift, SHIFTS), path: shiftPath(shift)},
    Math.hypot(...turn) > LEAST_TURN && {kind: 'turn', words: wordFor(turn, TURNS), path: turnPath(turn)},
  ].filter(Boolean);
}

function stroke(path, className) {
  const element = document.createElementNS($('arrows').namespaceURI, 'path');
  element.setAttribute('d', path);
  element.setAttribute('class', className);
  return element;
}

// The tone, the headline and the line under it.
function instruction(state, parts) {
  if (!state) return ['', ['Waiting for the nodes'], ''];
  const {advice, problem, phase} = state;
  if (phase === 'solving') return ['', ['Calibrating…'], 'The arm is free to move.'];
  if (state.paused) return ['warn', ['Paused'], 'No views are kept. Move the arm or change the scene, then press Resume.'];
  if (problem) return ['warn', ['No views are coming'], problem];
  if (phase === 'done') return ['good', ['Calibrated'], 'Move the arm to collect more, or to verify the result.'];
  if (advice?.enough) return ['good', ['Enough: press Calibrate'], 'More motion makes the result better still.'];
  if (!parts.length) return ['', ['Turn and shift the arm slowly'], advice?.text ?? 'Keep the scene in view.'];
  const words = parts.flatMap(({kind, words}, index) =>
    index ? [' and ', make('span', kind, words)] : [make('span', kind, capital(words))]);
  return ['', words, advice.text];
}

export function showMove(state) {
  const advice = state?.advice, guiding = state?.phase === 'collecting' && !state.problem;
  const parts = guiding ? partsOf(advice?.move, state.setup?.mount === 'eye_to_hand') : [];
  const [tone, words, detail] = instruction(state, parts);
  $('instruction').className = `headline ${tone}`;
  fill($('instruction'), ...words);
  fill($('detail'), detail);
  fill($('arrows'), ...parts.flatMap(({kind, path}) => [stroke(path, 'outline'), stroke(path, kind)]));
  fill($('expected'), ...advice ? gauges(advice.bound, advice.tolerance) : [make('p', 'quiet', 'Not known yet')]);
  fill($('coverage'), ...Object.entries(advice?.coverage ?? {})
    .flatMap(([name, share]) => barRow(capital(name), share, share >= 1 ? 'good' : '')));
}

export function askForImage() {
  if (!document.hidden && !$('move').hidden) send('image');
}

export async function showImage(jpeg) {
  const image = await createImageBitmap(jpeg).catch(() => null), canvas = $('picture');
  askForImage();
  if (!image) return;
  [canvas.width, canvas.height] = [image.width, image.height];
  canvas.getContext('2d').drawImage(image, 0, 0);
  image.close();
  $('live').classList.remove('stale');
  clearTimeout(staleness);
  staleness = setTimeout(() => $('live').classList.add('stale'), STALE_MS);
}
