/* The check of one version's items against each other: its state, shared by the files below, of
 * which each calls only those before it. */
#pragma once

#include "fs/check/checker.h"
#include "fs/records/entry.h"
#include "fs/records/save.h"

/* What is remembered of each inode that anything mentions. */
struct record {
    struct table_link link;
    uint64_t ino;
    uint64_t balance;      /* the hashes of its links less those of its entries: 0 if they agree */
    struct record *parent; /* of a directory */
    uint64_t nlink;        /* as the inode has it */
    uint32_t links, subdirs;
    uint16_t type;        /* the S_IFMT bits; 0 if there is no inode, or it is to go */
    uint16_t named_types; /* a bit for each type that an entry gives it */
    bool orphan : 1;      /* is on the list of them */
    bool is_parent : 1;   /* has an entry, or a link says so */
    bool impaired : 1;    /* has lost bytes, and must give up its names */
    bool noted : 1, changed_in_log : 1;
    bool climbing : 1, climbed : 1; /* in the search for cycles */
    bool sheltered : 1;
    /* In the saves tree: */
    bool listed : 1;   /* has an ITEM_SAVE */
    bool is_save : 1;  /* is a sound one, and so rightly has no name */
    bool was_save : 1; /* was an unsound one */
    bool outdated : 1; /* the next opening would drop it */
};

/* A finding that waits until the names are sound enough to give it a path. */
struct inode_finding {
    enum fault fault;
    struct check_finding finding;
    char *name; /* the finding is about this name in the directory, rather than the inode */
};

struct hierarchy {
    struct checker *checker;
    struct checked *version;
    struct tree *tree;
    struct overlay sees; /* just that tree */
    struct table by_ino;
    ARRAY(struct record *) records;
    ARRAY(struct inode_finding) findings;
    bool has_owner;
    uint32_t uid, gid;     /* of inodes that are made up: as the first that survives */
    char shelter_name[32]; /* "lost+found", unless that is taken by something else */
    struct record *shelter;
};

static inline uint16_t type_bit(uint32_t type)
{
    return (uint16_t)(1U << (type >> 12));
}

static inline bool hierarchy_is_saves(const struct hierarchy *hierarchy)
{
    return version_is_saves(hierarchy->version);
}

static inline int hierarchy_put(struct hierarchy *hierarchy, const struct item *item)
{
    return tree_put(hierarchy->tree, item->key, item->value, item->size);
}

static inline struct overlay hierarchy_files(const struct hierarchy *hierarchy)
{
    return (struct overlay){.base = &hierarchy->checker->store->files};
}

static inline bool save_fits_origin(const struct save *save, const struct inode *origin)
{
    return save->dir ? S_ISDIR(origin->mode) : S_ISREG(origin->mode);
}

/* records.c */
struct record *records_find(const struct hierarchy *hierarchy, uint64_t ino);
int records_get(struct hierarchy *hierarchy, uint64_t ino, struct record **record);
struct inode records_blank_inode(const struct hierarchy *hierarchy, uint64_t ino, uint32_t type);
int records_put_inode(struct hierarchy *hierarchy, struct record *record,
                      const struct inode *inode);
/* Visits the items from `first` to `last`. The visitor may change the tree. */
int records_each_item(struct hierarchy *hierarchy, struct key first, struct key last,
                      int (*visit)(void *context, const struct item *item), void *context);
int records_delete_items(struct hierarchy *hierarchy, struct key first, struct key last);
int records_lookup(const struct hierarchy *hierarchy, uint64_t dir, const char *name,
                   struct entry *entry);
int records_read_origin(const struct hierarchy *hierarchy, const struct save *save,
                        struct inode *origin);
/* As link_seek(), for the names in the newest version of the file that this was saved from. */
int records_origin_link(const struct hierarchy *hierarchy, uint64_t id, uint64_t *position,
                        struct entry *link);

/* inode_findings.c */
int inode_findings_add(struct hierarchy *hierarchy, uint64_t ino, enum fault fault,
                       struct check_finding finding);
int inode_findings_add_name(struct hierarchy *hierarchy, enum fault fault,
                            const struct entry *entry);
int inode_findings_report(struct hierarchy *hierarchy);
/* The name that the inode gets in the shelter. */
int inode_findings_shelter_name(const struct hierarchy *hierarchy, uint64_t ino,
                                char name[NAME_MAX + 1]);

static inline int inode_findings_add_plain(struct hierarchy *hierarchy, uint64_t ino,
                                           enum fault fault)
{
    return inode_findings_add(hierarchy, ino, fault, (struct check_finding){0});
}

static inline bool record_needs_shelter(const struct record *record)
{
    return record->type && !record->orphan && !record->is_save && record->ino != ROOT_INO &&
           (record->impaired || !record->links);
}

/* items.c: drops what is malformed and moves what is misplaced. */
int items_mend(struct hierarchy *hierarchy);

/* backlinks.c: entries and links, which say the same thing twice. */
int backlinks_mend(struct hierarchy *hierarchy);
int backlinks_add(struct hierarchy *hierarchy, struct record *record, uint64_t dir,
                  const char *name);
/* Leaves the first `keep` names. */
int backlinks_remove_all(struct hierarchy *hierarchy, struct record *record, unsigned keep,
                         bool report);

/* shelter.c: chooses its name, and finds it if it is there already. */
int shelter_find(struct hierarchy *hierarchy);
/* Deletes an inode whose type is 0, and shelters one that needs it. */
int shelter_rehouse(struct hierarchy *hierarchy, struct record *record);

/* saves.c: before the census, judges each save; after the names are settled, tidies up. */
int saves_prepare(struct hierarchy *hierarchy);
int saves_prune(struct hierarchy *hierarchy, struct record *record);
int saves_settle(struct hierarchy *hierarchy, struct record *record);
/* Whether an ITEM_HOLES or an ITEM_FORMER has something to be about. */
int saves_judge_extra(struct hierarchy *hierarchy, const struct record *record,
                      const struct item *item, bool *belongs);

/* census.c: makes the records, and squares each inode with its own items. */
int census_take(struct hierarchy *hierarchy);
