/**
 * Makes the router's routing tables what a plan wants. A correct route is not touched, whichever daemon
 * has added it, and no route is deleted before the new ones are in place.
 */

import { problem } from "../../control/health/problem.ts";
import type { Job } from "../../host/jobs.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import {
  addRoute,
  deleteRoute,
  digestOf,
  type RouteTemplate,
  variantOf,
} from "../../io/linux/netlink/route-template.ts";
import { listTable, RouteType } from "../../io/linux/netlink/routes.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixTable } from "../../table/prefix-table.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { Plan, RouteGroup } from "./plan.ts";
import { type JobContext, RepeatedJob } from "./repeated-job.ts";

const ROUTES_PER_STEP = 32;

/** The repairs of one pass that are named. */
const MAX_NAMED = 64;

const OUR_PROTOCOLS: readonly number[] = Object.values(Protocol);

type Surplus = [table: number, to: Prefix, body: Uint8Array, type: number];

export class KernelRoutes {
  readonly job: RepeatedJob;
  /** The tables that may have routes of ours. */
  tables: ReadonlySet<number> = new Set();

  /** Of the plan that the latest pass has begun with, and of the last one that was carried out. */
  #revision = "";
  #installed: string | undefined;
  /** The prefixes that `set` has changed since the pass began, which the pass leaves alone. */
  readonly #changed = new PrefixTable();
  readonly #comparisons = new Map<number, Comparison>();
  #refusal: [what: string, error: number] | undefined;
  #foreign = new Map<number, Prefix>();
  #repaired: string[] = [];

  constructor(context: JobContext) {
    this.job = new RepeatedJob(context);
  }

  /**
   * Adds the plan's routes, calls `installRules`, and then deletes the other routes of ours from the
   * plan's tables and from `former`. Unless it is done `atOnce`, the rules come first, and large tables
   * follow later.
   */
  keep(plan: Plan, former: ReadonlySet<number>, atOnce: boolean, installRules: () => void): void {
    const tables = this.tables = new Set([...plan.tables.keys(), ...former, ...this.tables]);
    const revision = JSON.stringify(
      Array.from(
        tables,
        (table) => [table, plan.tables.get(table)?.map(({ revision }) => revision)],
      ),
    );
    if (revision !== this.#revision) {
      this.job.stop();
      [this.job.stale, this.#revision] = [true, revision];
    }
    if (!atOnce) installRules();
    this.job.run(
      () => this.#pass(plan, tables, revision, atOnce ? installRules : undefined),
      atOnce,
    );
    if (this.#refusal) plan.refused(...this.#refusal);
    plan.repaired.push(...this.#repaired.splice(0));
  }

  /** Reports another program's route in `table`, which could take packets past the device. */
  checkTable(plan: Plan, table: number): void {
    const widest = this.#foreign.get(table);
    if (!widest) return;
    plan.problems.push(problem(
      "foreign_route",
      `table ${table} has another program's route to ${widest.cidr}, which may take the site's packets`,
    ));
  }

  /** Changes one route now. The next plan must want the same. A failure is left to the next pass. */
  set(table: number, to: Prefix, template: RouteTemplate, wanted: boolean): void {
    if (this.job.running) this.#changed.insert(to);
    if (!wanted) deleteRoute(table, to, template.body);
    else if (addRoute(table, to, template)) this.job.stale = true;
  }

  *#pass(plan: Plan, tables: Set<number>, revision: string, installRules?: () => void): Job {
    const surplus: Surplus[] = [];
    const foreign = new Map<number, Prefix>();
    let refusal: [string, number] | undefined;
    this.#changed.clear();
    const isRepair = revision === this.#installed;
    for (const table of tables) {
      const comparison = this.#comparisons.get(table) ?? new Comparison(table);
      this.#comparisons.set(table, comparison);
      for (
        const missing of comparison.missingRoutes(plan.tables.get(table) ?? [], surplus, foreign)
      ) {
        if (missing && this.#changed.find(missing[0]) === NONE) {
          const error = addRoute(table, ...missing);
          const what = (): string => `the route to ${missing[0].cidr} in table ${table}`;
          if (error) refusal ??= [what(), error];
          else if (isRepair && this.#repaired.length < MAX_NAMED) this.#repaired.push(what());
        }
        yield;
      }
    }
    installRules?.();
    // A route into the device must go before the exceptions to it.
    const leads = ([, , , type]: Surplus): boolean => type === RouteType.unicast;
    for (
      const [table, to, body] of [
        ...surplus.filter(leads),
        ...surplus.filter((each) => !leads(each)),
      ]
    ) {
      if (this.#changed.find(to) === NONE) deleteRoute(table, to, body);
      yield;
    }
    [this.#refusal, this.#foreign] = [refusal, foreign];
    this.#installed = refusal ? undefined : revision;
    this.tables = new Set(plan.tables.keys());
  }
}

/** Compares one table with the plan. It keeps its memory, since taking that anew would stall packets. */
class Comparison {
  readonly #table: number;
  /** The wanted routes. A route's variant takes the place of the instance. */
  readonly #wanted = new PrefixTable();
  readonly #missing: (RouteTemplate | undefined)[] = [];

  constructor(table: number) {
    this.#table = table;
  }

  /**
   * Yields the routes that the table lacks, and nothing now and then for a break. It notes the routes
   * of ours that are not wanted, and the widest route of another program.
   */
  *missingRoutes(
    groups: readonly RouteGroup[],
    surplus: Surplus[],
    foreign: Map<number, Prefix>,
  ): Generator<[Prefix, RouteTemplate] | void, void> {
    const [table, wanted, missing] = [this.#table, this.#wanted, this.#missing];
    const keyOf = (to: Prefix, variant: number): Prefix => Prefix.of(to, variant, to.length);
    wanted.clear();
    for (const group of groups) {
      for (const [to, template] of group.routes()) {
        const { size } = wanted;
        if (wanted.insert(keyOf(to, template.variant)) === size) missing[size] = template;
        if (size % ROUTES_PER_STEP === 0) yield;
      }
    }
    yield* listTable(table, ({ to, protocol, type }, body) => {
      if (!OUR_PROTOCOLS.includes(protocol)) {
        if (to.length < (foreign.get(table)?.length ?? Infinity)) foreign.set(table, to);
        return;
      }
      const slot = wanted.find(keyOf(to, variantOf(body)));
      if (slot === NONE) surplus.push([table, to, body.slice(), type]);
      else if (missing[slot]?.digest === digestOf(body)) missing[slot] = undefined;
    });
    for (let slot = 0; slot < wanted.size; slot++) {
      if (missing[slot]) yield [keyOf(wanted.prefixOf(slot), 0), missing[slot]!];
      else if (slot % ROUTES_PER_STEP === 0) yield;
    }
  }
}
