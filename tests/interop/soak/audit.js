import assert from 'node:assert/strict';

/** Checks what reached the app and the MCP server, even if its answer was lost, and empties the records. */
export function audit({ app, mcpServer, provider, users, count }) {
  for (const request of [...app.requests.splice(0), ...mcpServer.requests.splice(0)]) {
    const sender = users.get(request.url.match(/\?by=(\w+)&/)?.[1]);
    assert.ok(sender, `an upstream was asked for ${request.url}`);
    sender.checkArrival(request);
  }
  for (const { params, status } of provider.calls.splice(0)) {
    if (params.grant_type === 'refresh_token') count(status === 200 ? 'refreshes' : 'refreshes refused');
  }
}
