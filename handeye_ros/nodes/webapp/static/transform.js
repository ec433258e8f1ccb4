// One camera's transform and its exports, which are kept to the same pair of frames, or say that they are not.
import {$, fill, make, table} from './dom.js';

// Appended to the optical frame's name on TF where something else already attaches the camera.
const SUFFIX = '_calibrated';
let camera = null, published = [], chosen = null;  // `chosen` names an edge, once the operator has picked one
let format = '';  // the export that the operator last picked
let listed = null;  // the edge whose numbers are offered to copy

const named = frames => frames.join(' → ');
const file = () => camera.exports.find(each => each.title === $('format').value);
const onTf = ({frames: [parent, child]}) =>
  published.find(each => each.parent_frame === parent && [child, child + SUFFIX].includes(each.child_frame));
const shown = () => camera.edges.find(edge => named(edge.frames) === chosen) ?? camera.edges.find(onTf) ?? camera.edges[0];

async function copy(source, button) {
  getSelection().selectAllChildren(source);
  // The clipboard's own interface is not offered to a page that came over plain HTTP from another computer.
  const copied = await navigator.clipboard?.writeText(source.textContent).then(() => true, () => false);
  for (const other of document.querySelectorAll('.copy')) fill(other, 'Copy');
  fill(button, copied || document.execCommand('copy') ? 'Copied' : 'Selected');
}

function numbersRow([name, text]) {
  const button = make('button', 'copy', 'Copy');
  button.setAttribute('aria-label', `Copy: ${name}`);
  return make('li', '', make('div', '', make('span', 'quiet', name), make('code', '', text)), button);
}

function about(edge) {
  const child = edge.frames[1], own = onTf(edge);
  const kind = child === camera.child_frame ? `${child} is the optical frame: z forward, x right.`
    : `${child} is the top of the camera's own frames, so this is the edge that TF and a URDF need.`;
  return own ? `${kind} It is published on /tf_static${own.child_frame === child ? '' : ` as ${own.child_frame}`}.` : kind;
}

function show() {
  const edge = shown(), exported = file();
  $('transform-card').hidden = !edge;
  if (edge) {
    fill($('edge'), named(edge.frames));
    fill($('edge-note'), about(edge));
    fill($('transform'), table(edge.table));
    if (edge !== listed) $('numbers').replaceChildren(...edge.numbers.map(numbersRow));
    listed = edge;
    const other = camera.edges.find(each => each !== edge);
    $('other-edge').hidden = !other;
    if (other) fill($('other-edge'), `Show ${named(other.frames)}`);
  }
  const held = exported.edge && named(exported.edge), differs = held && held !== named(edge.frames);
  fill($('export'), exported.text);
  fill($('export-note'), held ? `Holds ${held}${differs ? ', and not the transform shown' : ', the transform shown'}.` : '');
  $('export-note').className = differs ? 'caution' : 'quiet';
  Object.assign($('download'), {href: `download/${exported.name}`, download: exported.name});
}

export function showTransform(latest, edgesOnTf) {
  published = edgesOnTf;
  if (latest !== camera) {
    camera = latest;
    $('format').replaceChildren(...camera.exports.map(({title}) => new Option(title, title, false, title === format)));
    fill($('copy'), 'Copy');
  }
  show();
}

$('other-edge').onclick = () => {
  chosen = named(camera.edges.find(each => each !== shown()).frames);
  show();
};
$('format').onchange = () => {
  format = $('format').value;
  chosen = file().edge ? named(file().edge) : chosen;
  fill($('copy'), 'Copy');
  show();
};
$('copy').onclick = () => copy($('export'), $('copy'));
$('numbers').onclick = ({target}) => target.matches('button') && copy(target.parentNode.querySelector('code'), target);
