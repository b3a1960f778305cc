"""Why a request got no option. The loop gives the chosen option's position, or one of these."""

NO_OPTIONS = -1  # the request offered nothing
PRICED_OUT = -2  # something fitted, but nothing earned more than its priced cost
NO_BUDGET = -3  # nothing fitted: budgets, caps or leases are spent, or paused, or out of flight
UNKNOWN_RESOURCE = -4  # every option named a resource that the problem does not have
STALE = -5  # a job's request was older than its `--max-age`, and never reached the loop

NAMES = {
    NO_OPTIONS: "no_options",
    PRICED_OUT: "priced_out",
    NO_BUDGET: "no_budget",
    UNKNOWN_RESOURCE: "unknown_resource",
    STALE: "stale",
}
