// Accounts, Checkout, the portal and usage links. Each method is one route, and its fields are
// typed from the OpenAPI document.

import { Endpoint, problem, segment, toJson } from "./endpoint";
import type { Answer, Body, Connection, Id, Operation, Query } from "./types";

// Long, because a change of plan waits for Stripe to charge the card.
const TIMEOUT_MS = 120_000;

/** Each method gives its route's JSON, or rejects with an `ApiError`. */
export class Api {
  readonly #endpoint: Endpoint;

  constructor(connection: Connection = {}) {
    this.#endpoint = new Endpoint(connection, TIMEOUT_MS);
  }

  /** Any route. The fields are the query of a GET or DELETE, and otherwise the body. */
  async request<Name extends Operation>(method: string, path: string, fields: object = {}) {
    let body: string | undefined = toJson(fields);
    if (method === "GET" || method === "DELETE") {
      const given = Object.entries<string>(JSON.parse(body)).filter(([, value]) => value !== null);
      if (given.length) path += `?${new URLSearchParams(given)}`;
      body = undefined;
    }
    const reply = await this.#endpoint.send(method, path, body);
    if (reply.status >= 300) throw problem(reply);
    return reply.body as Answer<Name>;
  }

  async #on<Name extends Operation>(account: Id, method: string, route: Id[], fields?: object) {
    const path = ["/v1/accounts", ...[account, ...route].map(segment)].join("/");
    return this.request<Name>(method, path, fields);
  }

  /** Creates or updates the account. Workspaces are added, and never removed. */
  register(account: Id, fields?: Body<"register_account">) {
    return this.#on<"register_account">(account, "PUT", [], fields);
  }

  account(account: Id) {
    return this.#on<"get_account">(account, "GET", []);
  }

  /** Cancels its subscriptions, and removes its data for good. */
  erase(account: Id) {
    return this.#on<"erase_account">(account, "DELETE", []);
  }

  addWorkspace(account: Id, workspace: Id) {
    return this.#on<"add_workspace">(account, "PUT", ["workspaces", workspace]);
  }

  removeWorkspace(account: Id, workspace: Id) {
    return this.#on<"remove_workspace">(account, "DELETE", ["workspaces", workspace]);
  }

  startTrial(account: Id) {
    return this.#on<"start_trial">(account, "POST", ["trial"]);
  }

  /** An exempt meter is counted, with no quota, caps or alerts. It still pays its `costs`. */
  setExemption(account: Id, meter: string, fields: Body<"set_exemption">) {
    return this.#on<"set_exemption">(account, "PUT", ["exemptions", meter], fields);
  }

  /** Sets an adjustable cap for `who`, or for the whole account. A null `limit` removes the setting. */
  setCap(account: Id, fields: Body<"set_cap">) {
    return this.#on<"set_cap">(account, "PUT", ["caps"], fields);
  }

  capSettings(account: Id, page?: { limit?: number; offset?: number }) {
    return this.#on<"list_cap_settings">(account, "GET", ["caps"], page);
  }

  /** For a plan, or else a pack. Send the customer to the answer's `url`. */
  checkout(account: Id, fields: Body<"start_checkout">) {
    return this.#on<"start_checkout">(account, "POST", ["checkout"], fields);
  }

  /** Send the customer to the answer's `url`. */
  portal(account: Id, fields?: Body<"open_portal">) {
    return this.#on<"open_portal">(account, "POST", ["portal"], fields);
  }

  /** Changes the plan, its seats or both: up at once, and down at the period's end. */
  changePlan(account: Id, fields: Body<"change_plan">) {
    return this.#on<"change_plan">(account, "POST", ["change-plan"], fields);
  }

  /** More at once, and fewer at the period's end. 0 removes it. */
  setAddon(account: Id, addon: string, fields: Body<"set_addon">) {
    return this.#on<"set_addon">(account, "PUT", ["addons", addon], fields);
  }

  /** What `changePlan` or `setAddon` would charge, now and at the next renewal. */
  preview(account: Id, fields: Body<"preview">) {
    return this.#on<"preview">(account, "POST", ["preview"], fields);
  }

  cancel(account: Id, fields?: Body<"cancel">) {
    return this.#on<"cancel">(account, "POST", ["cancel"], fields);
  }

  /** Revokes a cancellation or a pending change of plan. */
  resume(account: Id) {
    return this.#on<"resume">(account, "POST", ["resume"]);
  }

  /** The answer's `url` opens the account's usage page. */
  usageLink(account: Id, fields?: Body<"create_usage_link">) {
    return this.#on<"create_usage_link">(account, "POST", ["usage-link"], fields);
  }

  usage(account: Id, query?: Query<"get_usage">) {
    return this.#on<"get_usage">(account, "GET", ["usage"], query);
  }

  usageHistory(account: Id, query?: Query<"get_usage_history">) {
    return this.#on<"get_usage_history">(account, "GET", ["usage", "history"], query);
  }

  usageBreakdown(account: Id, query?: Query<"get_usage_breakdown">) {
    return this.#on<"get_usage_breakdown">(account, "GET", ["usage", "breakdown"], query);
  }

  /** In the order in which they are used. */
  packs(account: Id) {
    return this.#on<"list_packs">(account, "GET", ["packs"]);
  }

  /** Needs the admin key. The same `id` again gives nothing more. */
  givePack(account: Id, fields: Body<"give_pack">) {
    return this.#on<"give_pack">(account, "POST", ["packs"], fields);
  }

  /** Needs the admin key. Takes back what is unspent of one gift, or of every gift of the pack. */
  takePack(account: Id, fields: Body<"take_pack">) {
    return this.#on<"take_pack">(account, "POST", ["take-pack"], fields);
  }

  invoices(account: Id, query?: Query<"list_invoices">) {
    return this.#on<"list_invoices">(account, "GET", ["invoices"], query);
  }

  timeline(account: Id, query?: Query<"get_timeline">) {
    return this.#on<"get_timeline">(account, "GET", ["timeline"], query);
  }

  /** The catalog, for a pricing page. */
  plans(query?: Query<"list_plans">) {
    return this.request<"list_plans">("GET", "/v1/plans", query);
  }

  /** Needs the admin key. */
  revenue(query?: Query<"show_revenue">) {
    return this.request<"show_revenue">("GET", "/v1/revenue", query);
  }
}
