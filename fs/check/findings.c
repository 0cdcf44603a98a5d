#include "fs/check/findings.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#include "fs/check/checker.h"

#define PROGRESS_STEP_PAGES 1024

static const struct {
    const char *kind;
    bool loss;
    const char *text;
} faults[] = {
    [FAULT_ROOT] = {"root", false, "a root record is damaged; the other one serves"},
    [FAULT_CHECKPOINT] = {"root", false,
                          "the newest checkpoint is damaged; the one before and the log serve"},
    [FAULT_NO_ROOTS] = {"root", true, "both root records are gone"},
    [FAULT_TRUNCATED] = {"truncated", false, "the image has been cut short"},
    [FAULT_LOST_COMMITS] = {"log", true, "lost commits: a damaged log record cuts them off"},
    [FAULT_LOST_CHANGE] = {"log", true, "was changed by a lost commit"},
    [FAULT_MAP] = {"allocation", false, "the allocation map cannot be read"},
    [FAULT_LOG_DISAGREES] = {"allocation", false, "the log cannot be redone as the image stands"},
    [FAULT_LEAKED] = {"allocation", false, "pages are allocated that nothing uses"},
    [FAULT_UNCLAIMED] = {"allocation", false, "pages in use are marked as free"},
    [FAULT_DEAD_LIST] = {"allocation", false, "the list of pages kept for old versions is wrong"},
    [FAULT_SHARES] = {"allocation", false, "the counts of shared pages are wrong"},
    [FAULT_ASTRAY] = {"allocation", false, "a version has pages that are not its to share"},
    [FAULT_TALLY] = {"counter", false, "the totals of the history or of shared pages are wrong"},
    [FAULT_NODE_COUNT] = {"counter", false, "the count of tree pages is wrong"},
    [FAULT_INODE_COUNT] = {"counter", false, "the count of inodes is wrong"},
    [FAULT_NEXT_ID] = {"counter", false, "an inode number in use would be given out again"},
    [FAULT_NODE_REBUILT] = {"tree", false,
                            "a tree page is damaged; all it held is found elsewhere"},
    [FAULT_NODE_LOST] = {"tree", true, "a tree page is damaged"},
    [FAULT_COPY] = {"tree", false, "one of the two copies of a tree page is damaged"},
    [FAULT_CATALOGUE] = {"catalogue", true,
                         "a part of the catalogue is gone, with the versions that it listed"},
    [FAULT_SNAPSHOTS_LOST] = {"snapshot", true, "the record of a snapshot is lost"},
    [FAULT_HISTORY_LOST] = {"history", false,
                            "entries of the history are incomplete, and will be forgotten"},
    [FAULT_NAMED_LOST] = {"named", true, "records of a named transaction are lost"},
    [FAULT_HISTORY] = {"history", false,
                       "entries of the history have damaged pages; all else of them is kept"},
    [FAULT_STEPS] = {"named", true, "an earlier version of it has damaged files"},
    [FAULT_STEPS_REBUILT] = {"named", false, "an earlier version of it needs a repair"},
    [FAULT_SETTINGS] = {"item", false, "the seed of the name hashes is missing or wrong"},
    [FAULT_MISPLACED] = {"item", false, "names are filed under the wrong hash"},
    [FAULT_MALFORMED] = {"item", true, "has an item that makes no sense"},
    [FAULT_DATA] = {"data", true, "data is damaged"},
    [FAULT_DATA_MISSING] = {"data", true, "pages of data are missing"},
    [FAULT_BEYOND_SIZE] = {"data", true, "has data beyond its size"},
    [FAULT_TWO_FIRST_PAGES] = {"data", true, "has two first pages"},
    [FAULT_ORPHAN_DATA] = {"orphan", false, "a deleted file is damaged"},
    [FAULT_PAGE_COUNT] = {"counter", false, "its count of pages is wrong"},
    [FAULT_ATTRIBUTES] = {"inode", true, "its owner, mode, times and exact size are lost"},
    [FAULT_FILE_LOST] = {"inode", true, "is lost"},
    [FAULT_XATTRS] = {"xattr", true, "may have lost extended attributes or ACLs"},
    [FAULT_XATTR_FLAG] = {"xattr", false, "has extended attributes, but is not marked so"},
    [FAULT_NAME] = {"name", false, "one of the two records of its name is missing or wrong"},
    [FAULT_NAME_DROPPED] = {"name", true, "has a name that it cannot keep"},
    [FAULT_NAMES_LOST] = {"directory", true, "may have lost entries, and the files they named"},
    [FAULT_CYCLE] = {"directory", true, "is its own ancestor"},
    [FAULT_UNREACHABLE] = {"unreachable", true, "no name leads to it"},
    [FAULT_ORPHAN_MARK] = {"orphan", false, "the list of deleted files is wrong about it"},
    [FAULT_LINK_COUNT] = {"links", false, "its link count is wrong"},
    [FAULT_UNCERTAIN] = {"uncertain", true,
                         "may be an older version, a mix of versions, or a deleted file"},
    [FAULT_SAVE_BROKEN] = {"rescued", true, "cannot be put together as it was saved"},
    [FAULT_SAVE_RECORD] = {"rescued", false, "the list of rescued files is wrong about it"},
    [FAULT_SAVE_EXTRA] = {"rescued", false, "has a record of holes or of a name that is left over"},
    [FAULT_SET_ID] = {"rescued", false, "has a set-id bit"},
    [FAULT_EMPTY_DIRECTORY] = {"rescued", false, "is a directory with no rescued file in it"},
};

static void append(char *line, size_t size, const char *format, ...) PRINTF_LIKE(3, 4);

static void append(char *line, size_t size, const char *format, ...)
{
    size_t used = strlen(line);
    va_list args;
    va_start(args, format);
    vsnprintf(line + used, size - used, format, args);
    va_end(args);
}

static void append_name(char *line, size_t size, const char *before, const char *name,
                        const char *after)
{
    append(line, size, "%s", before);
    size_t used = strlen(line);
    text_escape(line + used, size - used, name);
    append(line, size, "%s", after);
}

char *check_describe(const struct check_finding *finding, char *line, size_t size)
{
    line[0] = '\0';
    if (finding->snapshot)
        append_name(line, size, "snapshot ", finding->snapshot, ": ");
    if (finding->named)
        append_name(line, size, "transaction ", finding->named, ": ");
    if (finding->rescued && !finding->path)
        append(line, size, "rescued files: ");
    if (finding->path)
        append_name(line, size, "", finding->path, ": ");
    else if (finding->ino)
        append(line, size, "inode %" PRIu64 ": ", finding->ino);
    append(line, size, "%s", finding->text);
    if (finding->count)
        append(line, size, " (%" PRIu64 ")", finding->count);
    if (finding->length)
        append(line, size, " (bytes %" PRIu64 " to %" PRIu64 ")", finding->offset,
               finding->offset + finding->length - 1);
    if (finding->page)
        append(line, size, " (page %" PRIu64 ")", finding->page);
    if (finding->moved_to)
        append_name(line, size, "; what is left goes to ", finding->moved_to, "");
    return line;
}

void findings_add(struct checker *checker, struct checked *version, enum fault fault,
                  struct check_finding finding)
{
    finding.kind = faults[fault].kind;
    finding.text = faults[fault].text;
    finding.loss = faults[fault].loss;
    if (version) {
        version->has_lost |= finding.loss;
        if (version_is_quiet(version)) {
            version->has_odd_items = true;
            return;
        }
        finding.snapshot = version->name;
        finding.named = version->base ? version->base->name : NULL;
        finding.rescued = version_is_saves(version);
    }

    struct check_result *result = checker->result;
    if (result->findings++ == 0)
        check_describe(&finding, result->first, sizeof(result->first));
    result->losses += finding.loss;
    if (checker->options->report)
        checker->options->report(checker->options->context, &finding);
}

void findings_progress(struct checker *checker, uint64_t pages)
{
    const struct check_options *options = checker->options;
    uint64_t before = checker->work_done;
    checker->work_done += pages;
    if (options->progress &&
        before / PROGRESS_STEP_PAGES != checker->work_done / PROGRESS_STEP_PAGES)
        options->progress(options->context, checker->work_done,
                          MAX(checker->work_done, checker->work_expected));
}
