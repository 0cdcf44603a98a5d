/* The part of a patch that is about one file or symbolic link. */
#pragma once

#include "tools/changes/blob_name.h"
#include "tools/changes/changes.h"
#include "tools/changes/line_counts.h"
#include "tools/changes/patch_side.h"

struct patch_output {
    enum patch_form form;
    line_counts counts; /* with PATCH_COUNTS, these grow and nothing is printed */
    struct blob_hashes hashes;
};

/*
 * Each side is a blob or nothing, and two blobs are of one type. `edited` is false if they are
 * known to hold the same. Returns 1 if it printed something, 0 if they are alike, or -1 after
 * saying why not.
 */
int patch_print_file(struct side old, struct side new, bool edited, struct patch_output *output);

/* Git takes no path that some filesystem could confuse with its own files. */
bool patch_git_refuses(const struct side *side);
