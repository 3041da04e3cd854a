// A request and its response, whichever of node:http, node:http2 and the HTTP fast path made them.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { FastRequest } from './fast-path/request.js';
import type { FastResponse } from './fast-path/response.js';

export type HttpRequest = IncomingMessage | FastRequest;
export type HttpResponse = ServerResponse | FastResponse;
export type Handler = (request: HttpRequest, response: HttpResponse) => void;
