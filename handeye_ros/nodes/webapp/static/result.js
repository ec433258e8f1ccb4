// Result: the calibration that stands, and beside it the last attempt, for one camera at a time.
import {showCellOf} from './cell.js';
import {$, barRow, capital, degrees, fill, gauges, make, millimetres, table} from './dom.js';
import {askFor} from './measure.js';
import {showTransform} from './transform.js';

const VERIFIED = {fits: ['good', 'Verified'], moved: ['bad', 'Verify failed'], 'cannot tell': ['warn', 'Not confirmed']};
let cameras = [], chosen = 0, state = null, pictures = null;

const firstOf = role => cameras.find(camera => camera.role === role);
const notice = (tone, title, text) => make('p', `notice ${tone}`, make('strong', '', `${title}: `), text);

// The address of the shown result's report, or ''.
export const reportAddress = () => cameras[chosen]?.has_report ? {standing: 'report', attempt: 'report/attempt'}[cameras[chosen].role] : '';

// The arm as drawn over a fixed camera's image, which like the scene belongs to one solve.
export function showPictures(latest) {
  pictures = latest;
  const camera = cameras[chosen], jpeg = camera && pictures?.role === camera.role && pictures.jpegs[camera.child_frame];
  $('arm-card').hidden = !jpeg;
  if (jpeg) $('arm').src = `data:image/jpeg;base64,${jpeg}`;
}

function showCamera() {
  const camera = cameras[chosen];
  $('findings').hidden = !camera;
  fill($('cause'), camera?.cause ?? 'Move the arm until there is enough, then press Calibrate.');
  [...$('cameras').children].forEach((button, index) => button.setAttribute('aria-pressed', index === chosen));
  showResultState(state);
  if (!camera) return;
  showCellOf(camera.role);
  showPictures(pictures);
  fill($('bounds'), ...camera.bound ? gauges(camera.bound, camera.tolerance) : []);
  fill($('change'), camera.change ? `${millimetres(camera.change.translation)} and ${degrees(camera.change.rotation)} from the previous result.` : '');
  $('budget-card').hidden = !camera.budget.length;
  fill($('budget'), ...camera.budget.flatMap(([name, share]) => barRow(capital(name.replaceAll('_', ' ')), share)));
  fill($('largest-source'), `Largest: ${camera.largest_source}`);
  fill($('tables'), ...camera.tables.map(each => make('details', 'card', make('summary', '', each.title), table(each))));
}

function nameOf(camera) {
  const role = firstOf('standing') && firstOf('attempt') ? {standing: 'Standing result', attempt: 'Last attempt'}[camera.role] : '';
  const several = cameras.filter(each => each.role === camera.role).length > 1;
  return [role, several ? camera.child_frame : ''].filter(Boolean).join(': ');
}

// `changed` is called when the operator picks another camera.
export function showResult(latest, changed) {
  cameras = latest ?? [];
  chosen = 0;
  $('cameras').replaceChildren(...cameras.length < 2 ? [] : cameras.map((camera, index) => {
    const button = make('button', '', nameOf(camera), ...camera.tone === 'good' ? [] : [make('span', `badge ${camera.tone}`, '!')]);
    button.onclick = () => {
      chosen = index;
      showCamera();
      changed();
    };
    return button;
  }));
  const attempt = firstOf('attempt');
  askFor(attempt?.status === 'partial' ? attempt.open : null);
  showCamera();
  changed();
}

// What has become of the standing result, or of the attempt to replace it.
function news(stands) {
  const attempt = firstOf('attempt'), verification = state?.verification, notices = [];
  if (stands && verification) {
    const [tone, title] = VERIFIED[verification.outcome];
    notices.push(notice(tone, title, verification.message));
  }
  if (state?.held_back) {
    notices.push(notice('warn', 'The last attempt is not used', `${state.held_back.message}.`));
  } else if (stands && attempt) {
    const text = [attempt.cause, attempt.remedy && capital(attempt.remedy)].filter(Boolean).join(' ');
    notices.push(notice('warn', 'The last attempt did not replace this result', text));
  }
  if (stands && state && !state.on_tf) {
    const wrong = state.published.filter(each => !each.in_effect).map(each => each.text).join('\n');
    notices.push(notice('warn', 'Not on TF', wrong || 'It is saved. Start publish.launch.xml, or paste an export into your robot.'));
  }
  return notices;
}

function headline(camera, stands) {
  if (!camera) return ['', 'No result yet'];
  if (camera.status !== 'full') return [camera.tone, camera.title];
  if (stands) return state?.stale ? ['bad', 'The camera has moved since'] : [camera.tone, camera.title];
  return state?.held_back ? ['warn', 'Less accurate than the standing result'] : [camera.tone, camera.title];
}

// What also depends on events since the solve.
export function showResultState(latest) {
  state = latest;
  const camera = cameras[chosen], stands = camera?.role === 'standing', [tone, title] = headline(camera, stands);
  $('verdict').className = `headline ${tone}`;
  fill($('verdict'), title);
  $('accept-later').hidden = !state?.held_back;
  fill($('notices'), ...news(stands), ...camera?.remedy ? [notice(camera.tone, 'What to do', camera.remedy)] : []);
  fill($('warnings'), ...(camera?.warnings ?? []).map(text => notice('warn', 'Warning', text)));
  if (camera) showTransform(camera, stands ? state?.published ?? [] : []);
}
