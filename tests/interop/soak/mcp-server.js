import { json } from 'node:stream/consumers';

import { serve } from '../support/net.js';

/** No rule names the last one, so it is closed to everyone. */
export const TOOLS = ['search', 'delete_page', 'shut_down'];

/** As much of an MCP server as lists and calls tools. A call returns the request, which `requests` lists too. */
export async function startMcpServer(t) {
  const requests = [];
  async function answer(request, response) {
    const { id, method, params } = await json(request);
    const seen = { url: request.url, headers: request.headers, tool: params.name };
    requests.push(seen);
    const result =
      method === 'tools/list'
        ? { tools: TOOLS.map((name) => ({ name, inputSchema: { type: 'object' } })) }
        : { content: [], structuredContent: seen };
    const message = JSON.stringify({ jsonrpc: '2.0', id, result });
    // A server may answer in either form, and the gateway filters each in its own way.
    if (id % 2) response.writeHead(200, { 'content-type': 'application/json' }).end(message);
    else response.writeHead(200, { 'content-type': 'text/event-stream' }).end(`data: ${message}\n\n`);
  }
  const server = await serve(t, (request, response) => {
    answer(request, response).catch((error) => response.destroy(error));
  });
  return { ...server, requests };
}
