/* Mounting an adopted directory. */
#pragma once

#include "tools/adoption/home.h"

/*
 * With its own options, and then `more`. Without those its unit does it, if there is one, so that
 * the daemon stops in its turn. The home must be open. Returns as daemon_run().
 */
int serve_adopted(const struct cli_syntax *syntax, const struct home *home,
                  const struct cli_strings *more, bool foreground);
