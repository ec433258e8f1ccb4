// The page's frame: its tabs, which follow the calibration, and the buttons at its foot.
import {showCell} from './cell.js';
import {showChecks} from './checks.js';
import {$, capital, count, fill} from './dom.js';
import {retryThumbnails, showViews} from './gallery.js';
import {askForImage, showImage, showMove} from './move.js';
import {showResult, showResultState} from './result.js';
import {connect, send} from './socket.js';

const TABS = ['connect', 'move', 'views', 'result'];
const TOAST_MS = 5000;
let state = null, lost = '', tab = '', step = '', toastTimer;
let known = null;  // the last state that was not null

function openTab(name) {
  tab = name;
  for (const each of TABS) {
    $(each).hidden = each !== name;
    $(`tab-${each}`).setAttribute('aria-selected', each === name);
    $(`tab-${each}`).tabIndex = each === name ? 0 : -1;
  }
  scrollTo(0, 0);
  showViews();
  retryThumbnails();
  askForImage();
  showFrame();
}

// Turns to a step when it begins, and otherwise leaves the choice to the operator.
function follow() {
  const before = step;
  step = !state || state.phase === 'waiting' ? 'connect' : 'move';
  const solved = state?.has_result && (known ? state.result_number > known.result_number : state.phase === 'done');
  const restarted = state && known?.session && state.session !== known.session;
  if (solved) {
    $('toast').hidden = true;  // the tab says the same in full
    openTab('result');
  } else if (restarted || !tab || (step !== before && tab === before)) {
    openTab(step);
  }
  known = state ?? known;
}

function doing() {
  if (!state) return '';
  if (state.phase === 'verifying') return 'Verifying…';
  if (state.phase === 'solving') return `${capital(state.progress?.stage ?? 'calibrating')}…`;
  const {views, left_out: out} = state.counts;
  return count(views, 'view') + (out ? `, ${out} left out` : '');
}

function showFrame() {
  const busy = ['solving', 'verifying'].includes(state?.phase), usable = Boolean(state) && !lost;
  const setup = state?.setup, focused = document.activeElement;
  const where = setup?.mount === 'eye_to_hand' ? `fixed in ${setup.base_frame}` : `on ${setup?.effector_frame}`;
  fill($('subject'), setup ? `${state.name}: ${setup.camera_frame || 'camera'} ${where}` : '');
  document.body.classList.toggle('offline', Boolean(lost));
  document.body.classList.toggle('busy', busy);
  fill($('banner'), lost || state?.error || '');
  $('banner').hidden = !$('banner').textContent;
  fill($('view-count'), state?.counts.views ?? 0);
  fill($('doing'), doing());
  $('progress').hidden = $('cancel').hidden = !busy;
  if (state?.progress) $('progress').value = state.progress.done;
  else $('progress').removeAttribute('value');
  $('calibrate').hidden = busy;
  $('calibrate').disabled = !usable || !state.counts.views;
  $('calibrate').classList.toggle('lit', usable && state.phase === 'ready' && tab !== 'result');
  $('start-over').hidden = $('take_sample').hidden = busy || tab !== 'move';
  $('verify').hidden = busy || tab !== 'result';
  $('report').hidden = busy || tab !== 'result' || !state?.has_report;
  for (const id of ['cancel', 'verify', 'take_sample', 'start-over']) $(id).disabled = !usable;
  // The keyboard keeps its place, but never lands on Cancel, which a second press of the key would set off.
  if (focused.hidden) $(`tab-${tab}`).focus({preventScroll: true});
}

function toast(success, text) {
  clearTimeout(toastTimer);
  Object.assign($('toast'), {hidden: false, className: `notice ${success ? 'good' : 'warn'}`});
  fill($('toast').firstChild, text);
  if (success) toastTimer = setTimeout($('dismiss').onclick, TOAST_MS);
}

function call(service) {
  $('toast').hidden = true;
  send('call', service);
}

const handlers = {
  opened() {
    lost = '';
    askForImage();
    showViews([]);  // a node that has just restarted could not act on them yet
    showFrame();
  },
  closed(sentence) {
    lost = sentence;
    showFrame();
  },
  state(latest) {
    state = latest;
    follow();
    for (const show of [showFrame, showChecks, showMove, showResultState]) show(state);
  },
  image: showImage,
  views: showViews,
  result: showResult,
  cell: showCell,
};

function hear(kind, data) {
  const [word, service] = kind.split(' ');
  if (word !== 'answer') return handlers[kind]?.(data);
  // A result and a verification are shown in full on their own tab, and a cancelled call answers for itself.
  const shown = ['calibrate', 'verify', 'cancel'].includes(service) && data.success;
  if (!shown) toast(data.success, capital(data.message));
}

TABS.forEach((name, index) => {
  $(`tab-${name}`).onclick = () => openTab(name);
  $(`tab-${name}`).onkeydown = ({key}) => {
    const next = {ArrowLeft: index + TABS.length - 1, ArrowRight: index + 1, Home: 0, End: TABS.length - 1}[key];
    if (next === undefined) return;
    openTab(TABS[next % TABS.length]);
    $(`tab-${tab}`).focus();
  };
});
for (const service of ['calibrate', 'cancel', 'verify', 'take_sample']) $(service).onclick = () => call(service);
$('start-over').onclick = () => $('confirm').showModal();
$('keep').onclick = () => $('confirm').close();
$('reset').onclick = () => {
  $('confirm').close();
  call('reset');
};
$('dismiss').onclick = () => { $('toast').hidden = true; };
document.addEventListener('visibilitychange', askForImage);
connect(hear);
