/* All that a check can find, and telling the caller of it. */
#pragma once

#include "fs/check/check.h"

enum fault {
    FAULT_ROOT,
    FAULT_CHECKPOINT,
    FAULT_NO_ROOTS,
    FAULT_TRUNCATED,
    FAULT_LOST_COMMITS,
    FAULT_LOST_CHANGE,
    FAULT_MAP,
    FAULT_LOG_DISAGREES,
    FAULT_LEAKED,
    FAULT_UNCLAIMED,
    FAULT_DEAD_LIST,
    FAULT_SHARES,
    FAULT_ASTRAY,
    FAULT_TALLY,
    FAULT_NODE_COUNT,
    FAULT_INODE_COUNT,
    FAULT_NEXT_ID,
    FAULT_NODE_REBUILT,
    FAULT_NODE_LOST,
    FAULT_COPY,
    FAULT_CATALOGUE,
    FAULT_SNAPSHOTS_LOST,
    FAULT_HISTORY_LOST,
    FAULT_NAMED_LOST,
    FAULT_HISTORY,
    FAULT_STEPS,
    FAULT_STEPS_REBUILT,
    FAULT_SETTINGS,
    FAULT_MISPLACED,
    FAULT_MALFORMED,
    FAULT_DATA,
    FAULT_DATA_MISSING,
    FAULT_BEYOND_SIZE,
    FAULT_TWO_FIRST_PAGES,
    FAULT_ORPHAN_DATA,
    FAULT_PAGE_COUNT,
    FAULT_ATTRIBUTES,
    FAULT_FILE_LOST,
    FAULT_XATTRS,
    FAULT_XATTR_FLAG,
    FAULT_NAME,
    FAULT_NAME_DROPPED,
    FAULT_NAMES_LOST,
    FAULT_CYCLE,
    FAULT_UNREACHABLE,
    FAULT_ORPHAN_MARK,
    FAULT_LINK_COUNT,
    FAULT_UNCERTAIN,
    FAULT_SAVE_BROKEN,
    FAULT_SAVE_RECORD,
    FAULT_SAVE_EXTRA,
    FAULT_SET_ID,
    FAULT_EMPTY_DIRECTORY,
};

struct checker;
struct checked;

/* Fills in the kind, the text and the version. `version` is NULL for the image as a whole. */
void findings_add(struct checker *checker, struct checked *version, enum fault fault,
                  struct check_finding finding);

/* Counts work done, in pages or their like. */
void findings_progress(struct checker *checker, uint64_t pages);
