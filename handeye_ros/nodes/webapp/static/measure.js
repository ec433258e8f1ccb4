// The form for what advice and remedies ask for: measured lengths, the drawing's mount, the tolerance and the limits.
import {request, toast} from './actions.js';
import {$, fill} from './dom.js';

const form = $('measure-form'), fields = form.elements, AXES = ['x', 'y', 'z'];
const NAMED = [...fields].map(field => field.name).filter(name => name && !AXES.includes(name));
let settings = null, edited = false, applied = () => {};

function showValues() {
  if (edited || !settings) return;
  for (const axis of AXES) {
    const given = settings.known_position_mm.match(new RegExp(`${axis}\\s*=\\s*([^\\s,;]+)`, 'i'));
    fields[axis].value = given ? Number(given[1]) : '';
  }
  for (const name of NAMED) fields[name].value = settings[name] || '';
}

export function showMeasurements(state) {
  settings = state?.settings ?? settings;
  const setup = state?.setup;
  if (setup) fill($('measure-frame'), setup.mount === 'eye_to_hand' ? setup.base_frame : setup.effector_frame);
  showValues();
}

// Marks the axes that a partial result leaves open, and unfolds the form for it. Null: there is no such result.
export function askFor(axes) {
  for (const axis of AXES) fields[axis].parentNode.classList.toggle('wanted', Boolean(axes?.includes(axis)));
  $('measure').open = Boolean(axes) || ($('measure').open && edited);
}

// Moves the form to the tab that is shown. `then` follows once the values are set.
export function placeMeasurements(slot, label, then) {
  if (slot && $('measure').parentNode !== slot) slot.append($('measure'));
  fill($('apply'), label);
  applied = then;
}

form.oninput = () => { edited = true; };
form.onsubmit = event => {
  event.preventDefault();
  const values = Object.fromEntries(NAMED.map(name => [name, fields[name].value.trim()]));
  values.known_position_mm = AXES.filter(axis => fields[axis].value).map(axis => `${axis}=${fields[axis].value}`).join(' ');
  values.known_distance_mm ||= '0';
  request('set', $('apply').textContent, ['set', values], (success, message) => {
    toast(success, message);
    edited = !success;
    if (success) applied();
  });
};
