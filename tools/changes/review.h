/* Asking the user which changes to commit. */
#pragma once

#include "tools/changes/comparison.h"

enum verdict {
    VERDICT_FAILED, /* the changes could not be shown, which has been said */
    VERDICT_NONE,   /* has been said too */
    VERDICT_SOME,
    VERDICT_ALL,
};

/* After VERDICT_SOME `chosen` has paths from the root, for paths_free(). */
enum verdict review_changes(const struct comparison *comparison, bool json,
                            struct cli_strings *chosen);

/* Only lists them. Returns false after saying why not. */
bool review_list(const json_t *report, bool json);
