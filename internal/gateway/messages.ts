// A request and its response, whichever of node:http, node:http2 and the plain lane made them.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { PlainRequest } from './plain/request.js';
import type { PlainResponse } from './plain/response.js';

export type HttpRequest = IncomingMessage | PlainRequest;
export type HttpResponse = ServerResponse | PlainResponse;
export type Handler = (request: HttpRequest, response: HttpResponse) => void;
