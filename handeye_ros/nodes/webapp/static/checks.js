// Connect: what is there, what is missing, and what to do about it.
import {$, capital, fill, make} from './dom.js';

const NAMES = {image: 'Camera', tf: 'TF'};
const MARKS = {ok: ['good', '✓'], missing: ['bad', '!'], optional: ['', '–']};
const NO_CALIBRATOR = {
  nodes: {state: 'missing', text: 'calibrator_node is not running: start calibrate.launch.xml in this namespace.'},
};

export function showChecks(state) {
  const checks = Object.entries(state?.checks ?? NO_CALIBRATOR);
  const missing = checks.filter(([, check]) => check.state === 'missing').length;
  fill($('checks'), ...checks.map(([key, check]) => {
    const [tone, sign] = MARKS[check.state] ?? MARKS.optional, mark = make('span', 'mark', sign);
    mark.setAttribute('role', 'img');
    mark.setAttribute('aria-label', check.state);
    return make('li', tone, mark, make('strong', '', NAMES[key] ?? capital(key)), make('p', '', check.text));
  }));
  fill($('connect-title'), missing ? `${missing === 1 ? 'One thing is' : `${missing} things are`} missing` : 'All is connected');
  $('connect-title').classList.toggle('good', !missing);
  $('missing').hidden = !missing;
  fill($('missing'), missing);
  fill($('topics'), ...(state?.available.image_topics ?? []).map(name => make('li', '', name)));
  fill($('frames'), ...(state?.available.frames ?? []).map(name => make('li', '', name)));
}
