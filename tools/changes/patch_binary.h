/* The body of a binary patch, as git has it: both sides whole, in zlib's format and base 85. */
#pragma once

#include "tools/changes/patch_side.h"

/* The sides are open. Returns 0, or -1 after saying why not. */
int patch_print_binary(const struct side *old, const struct side *new);
