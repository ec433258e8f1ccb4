// Result: the verdict, and for one camera at a time its transform, error budget, exports and further tables.
import {$, barRow, capital, degrees, fill, gauges, make, millimetres} from './dom.js';

const VERIFIED = {fits: 'good', moved: 'bad'};
let cameras = [], chosen = 0, state = null;

function table({head, rows}) {
  const row = (cells, tag) => make('tr', '', ...cells.map(text => make(tag, '', text)));
  return make('div', 'scroll', make('table', '', ...head ? [row(head, 'th')] : [], ...rows.map(cells => row(cells, 'td'))));
}

function showExport() {
  const file = cameras[chosen]?.exports.find(each => each.title === $('format').value);
  if (!file) return;
  fill($('export'), file.text);
  fill($('copy'), 'Copy');
  Object.assign($('download'), {href: `download/${file.name}`, download: file.name});
}

async function copy() {
  getSelection().selectAllChildren($('export'));
  // The clipboard's own interface is not offered to a page that came over plain HTTP from another computer.
  const copied = await navigator.clipboard?.writeText($('export').textContent).then(() => true, () => false);
  fill($('copy'), copied || document.execCommand('copy') ? 'Copied' : 'Selected');
}

function showCamera() {
  const camera = cameras[chosen];
  $('findings').hidden = !camera;
  fill($('cause'), camera?.cause ?? 'Move the arm until there is enough, then press Calibrate.');
  [...$('cameras').children].forEach((button, index) => button.setAttribute('aria-pressed', index === chosen));
  showResultState(state);
  if (!camera) return;
  $('transform-card').hidden = !camera.transform;
  fill($('edge'), `${camera.parent_frame} → ${camera.child_frame}`);
  fill($('bounds'), ...camera.bound ? gauges(camera.bound, camera.tolerance) : []);
  fill($('transform'), ...camera.transform ? [table(camera.transform)] : []);
  fill($('change'), camera.change ? `${millimetres(camera.change.translation)} and ${degrees(camera.change.rotation)} from the previous result.` : '');
  $('budget-card').hidden = !camera.budget.length;
  fill($('budget'), ...camera.budget.flatMap(([name, share]) => barRow(capital(name), share)));
  fill($('largest-source'), `Largest: ${camera.largest_source}`);
  fill($('tables'), ...camera.tables.map(each => make('div', 'card', make('h3', '', each.title), table(each))));
  $('export-card').hidden = !camera.exports.length;
  const format = $('format').value;
  $('format').replaceChildren(...camera.exports.map(({title}) => new Option(title, title, false, title === format)));
  showExport();
}

export function showResult(latest) {
  cameras = latest ?? [];
  chosen = chosen < cameras.length ? chosen : 0;
  $('cameras').replaceChildren(...cameras.length < 2 ? [] : cameras.map((camera, index) => {
    const button = make('button', '', camera.child_frame, ...camera.tone === 'good' ? [] : [make('span', `badge ${camera.tone}`, '!')]);
    button.onclick = () => {
      chosen = index;
      showCamera();
    };
    return button;
  }));
  showCamera();
}

// What also depends on events since the solve.
export function showResultState(latest) {
  state = latest;
  const camera = cameras[chosen], verification = state?.verification;
  const outdated = camera && state?.stale && camera.tone === 'good';
  $('verdict').className = `headline ${outdated ? 'bad' : camera?.tone ?? ''}`;
  fill($('verdict'), outdated ? 'The camera has moved since' : camera?.title ?? 'No result yet');
  const edge = state?.published.find(each => each.in_effect && each.child_frame === camera?.tf_child_frame);
  fill($('published'), edge ? `On /tf_static as ${edge.parent_frame} → ${edge.child_frame}, as in the URDF export.` : '');
  const notice = (tone, title, text) => make('p', `notice ${tone}`, make('strong', '', `${title}: `), text);
  fill($('notices'),
    ...verification ? [notice(VERIFIED[verification.outcome] ?? 'warn', capital(verification.outcome), verification.message)] : [],
    ...camera?.remedy ? [notice(camera.tone, 'What to do', camera.remedy)] : [],
    ...(state?.published ?? []).filter(each => !each.in_effect).map(each => notice('warn', 'Not in effect yet', each.text)),
    ...(camera?.warnings ?? []).map(text => notice('warn', 'Warning', text)));
}

$('format').onchange = showExport;
$('copy').onclick = copy;
