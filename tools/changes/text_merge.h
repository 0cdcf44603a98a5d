/* Merging two changes to one text file by line, which git does. */
#pragma once

#include "tools/cli/cli.h"

enum text_merge_outcome {
    TEXT_MERGED,
    TEXT_CLASHES,     /* the result has conflict markers */
    TEXT_UNMERGEABLE, /* one of the three is missing, is no regular file, or is binary */
    TEXT_FAILED,      /* which has been said */
};

/* The roots of three trees, as descriptors, and what the markers call the first and the last. */
struct text_sides {
    int ours, base, theirs;
    const char *our_name, *their_name;
};

/* With one of the first two outcomes, `*result` is a descriptor of the merged text, to close. */
enum text_merge_outcome text_merge(const struct text_sides *sides, const char *path, int *result);

/* The same for descriptors of our file, the base and theirs, which stay open; the roots are unused.
 */
enum text_merge_outcome text_merge_files(const struct text_sides *sides, const int files[3],
                                         int *result);

/* Gives the file those contents, and closes `result`. Returns false after saying why not. */
bool text_merge_store(int root, const char *path, int result);
