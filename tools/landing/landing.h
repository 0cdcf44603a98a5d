/* Merging a named transaction with what others have done since it began. */
#pragma once

#include "tools/mounts/named.h"

enum landing_way {
    LANDING_MERGES,  /* commits the result, unless something clashes */
    LANDING_PROBES,  /* only finds out whether that would work, and says nothing of clashes */
    LANDING_FORCES,  /* commits the transaction's own files, and merges only its work in git */
    LANDING_UPDATES, /* makes the result a step of the transaction, with the clashes marked */
};

/*
 * Says what there is to say on standard error. `report`, unless NULL, gets the members "conflicts",
 * "kept" and "stale_reads".
 */
enum outcome landing_run(const struct named_place *named, enum landing_way way, const char *command,
                         json_t *report);

/*
 * The files that the transaction has changed among git's own, as the keys of an object. A value is
 * true if others have changed that repository too. NULL after saying why it cannot tell.
 */
json_t *landing_list_git_files(const struct named_place *named);
