/* What each fuzz target defines. libFuzzer gives them no context, so they keep their own. */
#pragma once

#include "tests/fuzz/specimen.h"

/* Called once, before any input. It makes the first inputs too, with target_seed(). */
void target_prepare(void);
void target_run(struct reader input);

/* Saves an input in the directory that PACTFS_FUZZ_SEEDS names. */
void target_seed(const struct writer *input);
