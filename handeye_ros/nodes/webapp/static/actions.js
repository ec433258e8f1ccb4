// What the operator asks of the nodes. Every action ends in an answer, or in a notice that it may be lost.
import {$, capital, fill} from './dom.js';
import {expectSoon, send} from './socket.js';

// Milliseconds for which good news is shown, and within which a second press is the other half of a double tap.
const TOAST_MS = 6000, DOUBLE_TAP_MS = 800;
const waiting = new Map();  // by action: its name for the operator, and who hears its answer
let toastTimer;

export function hideToast() {
  $('toast').hidden = true;
}

// Shown in the footer, which is always on the screen. Bad news stays until it is closed.
export function toast(success, text) {
  clearTimeout(toastTimer);
  Object.assign($('toast'), {hidden: false, className: `notice ${success ? 'good' : 'warn'}`});
  fill($('toast').firstChild, capital(text));
  if (success) toastTimer = setTimeout(hideToast, TOAST_MS);
}

// A button whose meaning may have changed by the time of the second tap.
export function onPress(button, action) {
  let last = -Infinity;
  button.onclick = ({timeStamp}) => {
    if (timeStamp - last < DOUBLE_TAP_MS) return;
    last = timeStamp;
    action();
  };
}

// `action` is what the server calls the answer to `message`.
export function request(action, name, message, then = toast) {
  hideToast();
  if (!send(...message)) return toast(false, `“${name}” was not done, as there is no connection. Press it again once there is.`);
  waiting.set(action, {name, then});
  expectSoon();
}

export const call = (service, name, then) => request(service, name, ['call', service], then);

export function hearAnswer({action, success, message}) {
  const then = waiting.get(action)?.then ?? toast;
  waiting.delete(action);
  then(success, message);
}

export function giveUpWaiting() {
  const names = [...waiting.values()].map(({name}) => `“${name}”`).join(' and ');
  if (names) toast(false, `The connection was lost before the answer to ${names} came. Once it is back, check whether that was done.`);
  waiting.clear();
}

$('dismiss').onclick = hideToast;
