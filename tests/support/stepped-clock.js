/** A preload that adds to the wall clock the milliseconds in the file `clock`, as that changes. */

const realNow = Date.now;
Date.now = () => realNow() + Number(Deno.readTextFileSync("clock"));
