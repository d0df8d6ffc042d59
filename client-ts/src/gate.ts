// May this request go ahead? tallyd decides; this file adds only what to do when it cannot.

import { randomUUID } from "node:crypto";

import { DropCounter } from "./buffer";
import { RetryBuffer } from "./retries";
import { ApiError, Endpoint, problem, segment, toJson } from "./endpoint";
import { Recorder, sendable } from "./recorder";
import type { Body, Connection, Decision, Entitlements, Hold, Id, Reservation, Usage } from "./types";

// Longer than tallyd's own wait for Redis, after which it still answers from memory.
const TIMEOUT_MS = 2000;
const BATCH_TIMEOUT_MS = 10_000;
const PASSED_ON = ["Retry-After", "X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset"];
const BLANK: Omit<Decision, "allowed" | "httpStatus" | "headers"> = {
  status: null,
  error: null,
  message: null,
  meter: null,
  used: null,
  held: 0,
  limit: null,
  remaining: null,
  resets_at: null,
  refused_by: null,
  warning: null,
};

export interface GateOptions extends Connection {
  /** The answer when tallyd gives none in time. The default is "refuse". */
  onUnavailable?: "refuse" | "allow";
  /** Where `record` sends, if the receiver has an address of its own. */
  receiverUrl?: string;
  /** How many events, and as many settles, may wait in memory. The default is 100,000. */
  bufferSize?: number;
  /** Told, at most once a second, when usage is held up or dropped. The default logs it. */
  onError?: (error: Error) => void;
}

export class Gate {
  readonly #endpoint: Endpoint;
  readonly #recorder: Recorder;
  readonly #settles: RetryBuffer;
  readonly #releases: RetryBuffer;
  readonly #drops: DropCounter;
  readonly #allows: boolean;

  constructor(options: GateOptions = {}) {
    const { onUnavailable = "refuse", receiverUrl = options.url, key, bufferSize = 100_000 } = options;
    if (onUnavailable !== "refuse" && onUnavailable !== "allow") {
      throw new TypeError(`onUnavailable must be "refuse" or "allow", not "${onUnavailable}".`);
    }
    this.#allows = onUnavailable === "allow";
    this.#endpoint = new Endpoint(options, TIMEOUT_MS);
    this.#drops = new DropCounter(options.onError ?? ((error) => console.error(`tallyd: ${error.message}`)));
    const batchEndpoint = (url?: string) => new Endpoint({ url, key }, BATCH_TIMEOUT_MS);
    this.#recorder = new Recorder(batchEndpoint(receiverUrl), bufferSize, this.#drops);
    this.#settles = new RetryBuffer(batchEndpoint(options.url), "/v1/settle", bufferSize, this.#drops);
    // A lost release loses no usage, and its hold expires anyway.
    this.#releases = new RetryBuffer(batchEndpoint(options.url), "/v1/release", bufferSize, new DropCounter(() => {}));
  }

  /** Counts the usage if all of it fits. The same `id` again is allowed, and counted once. */
  consume(usage: Usage): Promise<Decision> {
    // With an id, usage that is recorded after a lost answer counts once.
    const event = this.#allows ? { ...usage, id: usage?.id ?? randomUUID() } : usage;
    return this.#ask("/v1/consume", event, this.#allows, () => this.record(event));
  }

  /** Holds the units if they fit, until `settle`, `release` or the end of `ttl_seconds`. */
  reserve(reservation: Body<"reserve">): Promise<Decision> {
    return this.#ask("/v1/reserve", reservation);
  }

  /** Ends the hold and counts the real amount, once. If tallyd is away, it is sent later. */
  settle(usage: Body<"settle">): Promise<Decision> {
    return this.#end(this.#settles, sendable(usage) ?? usage);
  }

  /** Ends the hold, and counts nothing. */
  release(hold: Body<"release">): Promise<Decision> {
    return this.#end(this.#releases, hold);
  }

  /** `reserve`, with a hold that is released when `work` ends, unless `work` has settled it. */
  async reserving<Result>(
    reservation: Reservation,
    work: (hold: Hold) => Result | Promise<Result>,
  ): Promise<Result> {
    const { workspace, meter, user } = reservation;
    const which = { workspace, meter, id: reservation.id ?? randomUUID() };
    const decision = await this.reserve({ ...reservation, id: which.id });
    // With no answer, the hold may have been made all the same. The caller's own id may be retried.
    if (decision.error === "unavailable" && reservation.id == null) this.#releases.add(toJson(which));
    let isOpen = decision.allowed;
    let ending: Promise<unknown> | undefined;
    const end = (asked: Promise<Decision>) => {
      ending = asked.then(({ allowed }) => (isOpen &&= !allowed));
      return asked;
    };
    try {
      return await work({
        ...decision,
        id: which.id,
        settle: (quantity, more) => end(this.settle({ ...which, user, quantity, ...more })),
        release: () => end(this.release(which)),
      });
    } finally {
      await ending;
      if (isOpen) await this.release(which);
    }
  }

  /** Counts nothing. With `quantity`: would so much fit? Without a meter, the worst one decides. */
  check(request: Body<"check">): Promise<Decision> {
    return this.#ask("/v1/check", request);
  }

  /** Counts one request against the workspace's limit per minute. */
  rateLimit(request: Body<"rate_limit">): Promise<Decision> {
    return this.#ask("/v1/rate-limit", request);
  }

  /** Unlike a decision, this rejects with an `ApiError` if tallyd does not know or answer. */
  async entitlements(workspace: Id, { user }: { user?: Id | null } = {}): Promise<Entitlements> {
    const query = user == null || user === "" ? "" : `?user=${segment(user)}`;
    const reply = await this.#endpoint.send("GET", `/v1/entitlements/${segment(workspace)}${query}`);
    if (reply.status !== 200) throw problem(reply);
    return reply.body as Entitlements;
  }

  /** Counts usage that has already happened. It never refuses, throws or waits. */
  record(usage: Usage): void {
    this.#recorder.add(usage);
  }

  /** How many events this process could not keep. */
  get dropped(): number {
    return this.#drops.dropped;
  }

  /** Sends what the gate has buffered. False if tallyd did not take it all. */
  async flush(): Promise<boolean> {
    return (await Promise.all(this.#buffers.map((each) => each.flush()))).every(Boolean);
  }

  /** Sends what the gate has buffered, and drops it if that fails. */
  async close(): Promise<void> {
    await Promise.all(this.#buffers.map((each) => each.close()));
  }

  get #buffers() {
    return [this.#recorder, this.#settles, this.#releases];
  }

  #end(later: RetryBuffer, call: object): Promise<Decision> {
    return this.#ask(later.path, call, true, () => later.add(toJson(call)));
  }

  async #ask(
    path: string,
    request: unknown,
    failsOpen = this.#allows,
    onFailOpen?: () => void,
  ): Promise<Decision> {
    try {
      const reply = await this.#endpoint.send("POST", path, toJson(request));
      if (reply.status >= 500 || !("allowed" in reply.body)) throw problem(reply);
      const headers = Object.fromEntries(
        PASSED_ON.map((name) => [name, reply.headers[name.toLowerCase()]]).filter(([, is]) => is),
      );
      return { ...reply.body, httpStatus: reply.status, headers } as Decision;
    } catch (thrown) {
      const { message } = thrown as Error;
      const fault = thrown instanceof ApiError ? thrown : new ApiError(422, "invalid_request", message);
      if (fault.status < 500) return invalidRequest(fault);
      if (!failsOpen) return unavailable(message);
      onFailOpen?.();
      return { ...BLANK, allowed: true, warning: message, httpStatus: 200, headers: {} };
    }
  }
}

function invalidRequest({ status, error, message }: ApiError): Decision {
  // A wrong key or URL is the app's fault, and a 401 passed on would sign its user out.
  const httpStatus = status === 401 || status === 404 ? 500 : 422;
  return { ...BLANK, allowed: false, error, message, httpStatus, headers: {} };
}

function unavailable(cause: string): Decision {
  return {
    ...BLANK,
    allowed: false,
    error: "unavailable",
    message: "Billing is unavailable right now. Try again shortly.",
    warning: cause,
    httpStatus: 503,
    headers: { "Retry-After": "1" },
  };
}
