// Views: a thumbnail for each, with its residual, and the button that leaves it out or puts it back.
import {onPress, request, toast} from './actions.js';
import {$, count, fill, make} from './dom.js';

// A residual is marked when it is this many times the median one.
const LARGE = 2.5;
const tiles = new Map();
let views = [];

function newTile(key) {
  const image = make('img'), caption = make('div'), button = make('button');
  Object.assign(image, {loading: 'lazy', alt: '', src: `thumbnail/${key}`});
  onPress(button, () => {
    const message = ['leave_out', key, !views.find(view => view.key === key).left_out];
    request(`leave_out ${key}`, button.getAttribute('aria-label'), message, (success, text) => success || toast(false, text));
  });
  return {image, caption, button, item: make('li', '', image, make('div', 'spread', caption, button))};
}

function wordsFor(view) {
  if (view.left_out) return 'Left out';
  if (view.residual !== null) return `${view.residual.toFixed(2)} px`;
  return view.used === false ? 'Not used' : 'New';
}

export function showViews(latest = views) {
  views = latest;
  if ($('views').hidden) return;
  const residuals = views.map(view => view.residual).filter(value => value !== null).sort((a, b) => a - b);
  const median = residuals[residuals.length >> 1], out = views.filter(view => view.left_out).length;
  const several = views.some(view => view.camera > 0), keys = new Set(views.map(view => view.key));
  const used = views.filter(view => view.used).length;
  fill($('views-title'), [`${count(views.length - out, 'view')} collected`, used && `${used} used by the last solve`, out && `${out} left out`]
    .filter(Boolean).join(', '));
  fill($('views-note'), residuals.length ? `A solve takes the most varied views that fit. Their median residual is ${median.toFixed(2)} px.`
    : 'Residuals appear after a calibration. A view that is left out stays on disk.');
  for (const [key, tile] of tiles) {
    if (!keys.has(key)) tiles.delete(key) && tile.item.remove();
  }
  views.forEach(view => {
    if (!tiles.has(view.key)) tiles.set(view.key, newTile(view.key));
    const {item, caption, button} = tiles.get(view.key), action = view.left_out ? 'Put back' : 'Leave out';
    const name = view.label + (several ? `, camera ${view.camera + 1}` : '');
    item.className = `card ${view.left_out ? 'out' : view.residual > LARGE * median ? 'bad' : ''}`;
    fill(caption, make('strong', '', wordsFor(view)), make('span', 'quiet', name));
    fill(button, action);
    button.setAttribute('aria-label', `${action}: ${name}`);
  });
  const order = $('worst-first').checked ? [...views].sort((a, b) => (b.residual ?? -1) - (a.residual ?? -1)) : views;
  // Only tiles that are out of place are moved, since a moved one loses the keyboard's focus.
  let place = $('gallery').firstChild;
  for (const {item} of order.map(view => tiles.get(view.key))) {
    if (item === place) place = place.nextSibling;
    else $('gallery').insertBefore(item, place);
  }
}

// Asks again for the thumbnails that did not come.
export function retryThumbnails() {
  for (const {image} of tiles.values()) {
    if (image.complete && !image.naturalWidth) image.src = image.getAttribute('src');
  }
}

$('worst-first').onchange = () => showViews();
