// The differential test's app in plain Node.js, which routes by what `new URL` makes of the target.
// `support/apps.js` describes it.

import http from 'node:http';

const ROUTES = Object.entries({
  admin: /^\/admin(?:\/|$)/,
  keys: /^\/keys$/,
  settings: /^\/users\/([^/]+)\/settings$/,
  report: /^\/reports\/[^/]+\.csv$/,
  public: /^\/public(?:\/|$)/,
  status: /^\/status$/,
  profile: /^\/users\/([^/]+)$/,
  summary: /^\/reports\/[^/]+\.txt$/,
  other: /^/,
});

const hex = (text, encoding) => Buffer.from(text, encoding).toString('hex');

const server = http.createServer((request, response) => {
  try {
    const path = new URL(request.url, 'http://app').pathname;
    const [name, pattern] = ROUTES.find(([, pattern]) => pattern.test(path));
    const id = decodeURIComponent(path.match(pattern)[1] ?? '');
    console.log('ran', request.headers['x-probe'], name, hex(id), hex(request.url, 'latin1'));
  } catch {
    response.statusCode = 400;
  }
  response.end();
});
server.listen(0, process.argv[2], () => console.log('listening', server.address().port));
