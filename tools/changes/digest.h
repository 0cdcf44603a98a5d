/*
 * The history as lines for a person to read. A line stands for one entry, for the parts of one
 * command, or for all the work of one program in the background.
 */
#pragma once

#include "tools/changes/history.h"

struct digest_line {
    json_t *entry;          /* the newest; a log's only if the line has nothing else */
    json_t *paths;          /* the first few of all its entries */
    uint64_t count, oldest; /* of its entries */
    uint64_t changes[HISTORY_KINDS];
    bool has_done, has_undone;
};

struct digest {
    ARRAY(struct digest_line) lines; /* the newest first */
    size_t most;
    bool joins;   /* without this, each entry has a line */
    json_t *open; /* the indices of the lines that older entries may join, by program */
};

/* Takes entries from the newest on. Returns false if there was no line for this one. */
bool digest_add(struct digest *digest, json_t *entry);

/* Whether it has room for a line, or the earlier part of a command is still to come. */
bool digest_wants_more(const struct digest *digest);

/* `root` is the mount point. */
void digest_print(const struct digest *digest, const char *root);

void digest_free(struct digest *digest);
