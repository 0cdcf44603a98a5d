/* A moment in the past, as people type one. */
#pragma once

#include "tools/cli/cli.h"

/*
 * "2h" for that long ago, or whatever date(1) takes: "12:00", "yesterday", "2026-05-04 09:30".
 * Returns milliseconds since 1970, or exits with a usage error that names `option`.
 */
uint64_t moment_parse(const struct cli_syntax *syntax, const char *option, const char *text);
