/*
 * The directories of the saves tree, which MOUNT/.pactfs/rescued shows.
 *
 * 1. Each is a copy of one above a rescued file: its owner, mode and access ACL at the rescue. That
 *    never changes, so a file can be reached by just those who could reach it then.
 * 2. The newest rescue gets the file's own path. What is in its way, be that an older file or a
 *    directory with other permissions, steps aside to NAME.~N~, and an ITEM_FORMER keeps its name.
 *    The contents of a root with other permissions move into .~N~, whose former name is empty.
 * 3. None is empty, and their link counts are 1.
 */
#pragma once

#include "fs/records/schema.h"
#include "fs/state.h"

/* `link` is a name in the files tree. Reads what rescued_dirs_enter() will, and adds up what it
 * writes. */
int rescued_dirs_measure(struct fs *fs, const struct entry *link, uint64_t *keys, uint64_t *bytes);

/* These two go within a change. */
int rescued_dirs_enter(struct fs *fs, const struct entry *link, uint64_t id);
int rescued_dirs_remove(struct fs *fs, uint64_t id);

/* Reads what rescued_dirs_remove() cannot do without. */
int rescued_dirs_rehearse_removal(struct fs *fs, uint64_t id);

/* The links from one up to the root, which has none: so the outermost comes last. */
typedef ARRAY(struct entry) link_chain;

/* Of either tree. The caller frees the chain, whatever happens. */
int link_chain_climb(const struct overlay *sees, const struct entry *link, link_chain *chain);

/* Turns a chain of the saves tree into the names that the file had, in the same order. */
int rescued_dirs_restore_names(struct fs *fs, link_chain *chain);

/* From malloc, or NULL. */
char *link_chain_join(const link_chain *chain);
