// The connection to web_node, which mends itself.
const RETRY_MS = 1000, FULL = 1013;
// web_node speaks every two seconds. A socket whose network has gone may take minutes to notice by itself.
const SILENCE_MS = 20000, SILENCE_AFTER_ACTION_MS = 7000;
let socket, watchdog, expectMore;

// Says whether the message went out.
export function send(...message) {
  const open = socket?.readyState === WebSocket.OPEN;
  if (open) socket.send(JSON.stringify(message));
  return open;
}

// Somebody waits for an answer, so a silence is reported sooner.
export const expectSoon = () => expectMore(SILENCE_AFTER_ACTION_MS);

// `hear` gets each message's kind and data; also 'image' with a JPEG, 'opened', and 'closed' with a sentence.
export function connect(hear) {
  const address = new URL('socket', location.href);
  address.protocol = address.protocol.replace('http', 'ws');
  socket = new WebSocket(address);

  function retry(code) {
    clearTimeout(watchdog);
    socket.onopen = socket.onmessage = socket.onclose = null;
    socket.close();
    hear('closed', code === FULL ? 'Too many pages are open on this calibration: close another one.'
      : 'No connection to web_node, so this page is out of date. Reconnecting; if the nodes were stopped, start them again.');
    setTimeout(connect, RETRY_MS, hear);
  }

  expectMore = (patience = SILENCE_MS) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(retry, patience);
  };

  let opened = false;
  socket.onclose = event => retry(event.code);
  socket.onmessage = ({data}) => {
    expectMore();
    if (!opened) hear('opened');
    opened = true;
    if (typeof data !== 'string') return hear('image', data);
    const message = JSON.parse(data);
    hear(message.kind, message.data);
  };
  expectMore();
}
