// The page's frame: its tabs, which follow the calibration, and the buttons at its foot.
import {call, giveUpWaiting, hearAnswer, hideToast, onPress, toast} from './actions.js';
import {showCell} from './cell.js';
import {showChecks} from './checks.js';
import {$, capital, count, fill} from './dom.js';
import {retryThumbnails, showViews} from './gallery.js';
import {placeMeasurements, showMeasurements} from './measure.js';
import {askForImage, showImage, showMove} from './move.js';
import {reportAddress, showPictures, showResult, showResultState} from './result.js';
import {connect} from './socket.js';

const TABS = ['connect', 'move', 'views', 'result'];
let state = null, lost = '', tab = '', step = '';
let known = null;  // the last state that was not null
let solvedSincePress = false;

function openTab(name) {
  tab = name;
  for (const each of TABS) {
    $(each).hidden = each !== name;
    $(`tab-${each}`).setAttribute('aria-selected', each === name);
    $(`tab-${each}`).tabIndex = each === name ? 0 : -1;
  }
  scrollTo(0, 0);
  placeMeasurements($(`${name}-slot`), ...name === 'result' ? ['Apply and calibrate', calibrate] : ['Apply', () => {}]);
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
    solvedSincePress = true;
    hideToast();  // the tab says the same in full
    openTab('result');
    if (state.held_back && !$('worse').open) {
      fill($('worse-text'), `${state.held_back.message}.`);
      $('worse').showModal();
    }
  } else if (restarted || !tab || (step !== before && tab === before)) {
    openTab(step);
  }
  if (state && !state.held_back) $('worse').close();
  known = state ?? known;
}

function doing() {
  if (!state) return '';
  if (state.phase === 'verifying') return 'Verifying…';
  if (state.phase === 'solving') return `${capital(state.progress?.stage ?? 'calibrating')}…`;
  const {views, left_out: out} = state.counts;
  return count(views, 'view') + (out ? `, ${out} left out` : '') + (state.paused ? ', paused' : '');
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
  // No button takes the place of another while a call runs, so a second tap cannot land on Cancel.
  $('calibrate').disabled = !usable || busy || !state.counts.views;
  $('calibrate').classList.toggle('lit', usable && state.phase === 'ready' && !state.silence && tab !== 'result');
  $('start-over').hidden = $('take_sample').hidden = $('pause').hidden = tab !== 'move';
  fill($('pause'), state?.paused ? 'Resume' : 'Pause');
  $('verify').hidden = tab !== 'result';
  $('report').hidden = tab !== 'result' || !reportAddress();
  $('report').setAttribute('href', reportAddress());
  for (const id of ['cancel', 'pause']) $(id).disabled = !usable;
  for (const id of ['verify', 'start-over', 'apply', 'accept-later']) $(id).disabled = !usable || busy;
  $('take_sample').disabled = !usable || busy || state.paused;
  if (focused.hidden || focused.disabled) $(`tab-${tab}`).focus({preventScroll: true});  // the keyboard keeps its place
}

// A solve's outcome is shown in full on its tab, so only a call that gave none needs words.
function solve(service, name) {
  solvedSincePress = false;
  call(service, name, (success, message) => success || solvedSincePress || toast(false, message));
}

const calibrate = () => solve('calibrate_unless_worse', 'Calibrate');

function verify() {
  call('verify', 'Verify', (success, message) => {
    scrollTo(0, 0);  // to the verdict, which stays there
    toast(success, message.replace(/^(fits|moved|cannot tell): /, ''));
  });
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
    giveUpWaiting();
    showFrame();
  },
  state(latest) {
    state = latest;
    follow();
    for (const show of [showFrame, showChecks, showMove, showResultState, showMeasurements]) show(state);
  },
  image: showImage,
  views: showViews,
  result: cameras => showResult(cameras, showFrame),
  answer: hearAnswer,
  cell: showCell,
  pictures: showPictures,
};

TABS.forEach((name, index) => {
  $(`tab-${name}`).onclick = () => openTab(name);
  $(`tab-${name}`).onkeydown = ({key}) => {
    const next = {ArrowLeft: index + TABS.length - 1, ArrowRight: index + 1, Home: 0, End: TABS.length - 1}[key];
    if (next === undefined) return;
    openTab(TABS[next % TABS.length]);
    $(`tab-${tab}`).focus();
  };
});
const unlessDone = (success, message) => success || toast(false, message);
onPress($('calibrate'), calibrate);
onPress($('verify'), verify);
onPress($('cancel'), () => call('cancel', 'Cancel', unlessDone));
onPress($('take_sample'), () => call('take_sample', 'Keep view'));
onPress($('pause'), () => call(state.paused ? 'resume' : 'pause', $('pause').textContent, unlessDone));
$('start-over').onclick = () => $('confirm').showModal();
$('keep').onclick = () => $('confirm').close();
$('reset').onclick = () => {
  $('confirm').close();
  call('reset', 'Start over');
};
$('keep-standing').onclick = () => $('worse').close();
for (const id of ['accept', 'accept-later']) {
  onPress($(id), () => {
    $('worse').close();
    solve('accept', 'Use the new result');
  });
}
document.addEventListener('visibilitychange', askForImage);
connect((kind, data) => handlers[kind]?.(data));
