/* What a caller may know of a rescued file, and how that stands to the file at its path today. */
#pragma once

#include "fs/records/caller.h"
#include "fs/records/place.h"
#include "fs/records/rescued_dirs.h"
#include "fs/records/save.h"

struct asker {
    struct caller caller;
    bool is_manager; /* could read the image anyway, and so sees and may discard everything */
};

/* One name of a rescued file. */
struct rescued {
    struct save save;
    struct inode inode;
    uint32_t link;   /* which of its names, from 0 */
    link_chain copy; /* where it lies in the saves tree */
    link_chain path; /* where the file lay */
    bool may_end;    /* the asker owned the file, or could write it */
};

/*
 * -ENOENT if there is no such name. -EACCES unless the asker could reach the file by it, and
 * either owned it, or could read it and list its directories. Call rescued_free() in any case.
 */
int rescued_find(struct fs *fs, const struct asker *asker, uint64_t id, uint32_t link,
                 struct rescued *rescued);
void rescued_free(struct rescued *rescued);

/* Whether `place`, the last name of its path, is still as the session found it. */
bool rescued_fits(const struct rescued *rescued, const struct place *place);

/* 0 if applying it would lose nothing; -EEXIST if its file has changed, -ETXTBSY if it is open. */
int rescued_check(struct fs *fs, const struct rescued *rescued);
