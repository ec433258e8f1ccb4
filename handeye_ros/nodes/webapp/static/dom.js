// Small builders. Strings always become text nodes, so no name from the network is ever read as markup.
export const $ = id => document.getElementById(id);

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

// Leaves an element alone while its content stays the same, which keeps a selection and spares a screen reader.
export function fill(element, ...children) {
  const next = element.cloneNode();
  next.append(...children);
  if (!next.isEqualNode(element)) element.replaceChildren(...next.childNodes);
}

export const count = (number, noun) => `${number} ${noun}${number === 1 ? '' : 's'}`;
export const capital = text => text.charAt(0).toUpperCase() + text.slice(1);
const twoDigits = value => String(Number(value.toPrecision(2)));
export const millimetres = metres => `${twoDigits(1000 * metres)} mm`;
export const degrees = radians => `${twoDigits(radians * 180 / Math.PI)}°`;

function bar(share, tone) {
  const filled = make('i');
  filled.style.width = `${Math.round(100 * Math.min(Math.max(share, 0), 1))}%`;
  return make('div', `bar ${tone}`, filled);
}

// The three cells of a row in a `.bars` grid.
export const barRow = (name, share, tone = '') =>
  [make('span', '', name), bar(share, tone), make('span', '', `${Math.round(100 * share)} %`)];

// A bound on a logarithmic bar, with the tolerance in its middle and a factor of 30 to either end.
function gauge(bound, tolerance, words) {
  const ratio = (bound ?? Infinity) / tolerance, tone = ratio <= 1 ? 'good' : 'warn';
  const text = make('p', '', make('strong', '', ratio > 100 ? 'Not known' : `± ${words(bound)}`),
    make('span', 'quiet', `tolerance ${words(tolerance)}`));
  return make('div', `gauge ${tone}`, text, bar(0.5 + Math.log(ratio) / Math.log(30) / 2, ''));
}

export const gauges = (bound, tolerance) => [
  gauge(bound.translation, tolerance.translation, millimetres),
  gauge(bound.rotation, tolerance.rotation, degrees),
];

export function table({head, rows}) {
  const row = (cells, tag) => make('tr', '', ...cells.map(text => make(tag, '', text)));
  return make('div', 'scroll', make('table', '', ...head ? [row(head, 'th')] : [], ...rows.map(cells => row(cells, 'td'))));
}
