/*
 * Myers's greedy search for the fewest edits. After EDITS_MAX of them it settles for the path that
 * has got furthest, and starts again there, which keeps the time linear and the memory bounded.
 */
#include "tools/changes/line_diff.h"

#include "pager/base/bytes.h"
#include "pager/page.h"

#define EDITS_MAX 4096

/* The lines that are still to be matched. */
struct candidates {
    struct line **at;
    size_t count;
};

text_lines line_diff_split(const char *text, size_t size)
{
    text_lines lines = {0};
    for (const char *end = text + size; text < end;) {
        const char *newline = memchr(text, '\n', (size_t)(end - text));
        uint32_t length = (uint32_t)((newline ? newline + 1 : end) - text);
        if (array_push(&lines, ((struct line){text, checksum(text, length), length, true})))
            cli_out_of_memory();
        text += length;
    }
    return lines;
}

static bool same(const struct line *a, const struct line *b)
{
    return a->hash == b->hash && a->size == b->size && !memcmp(a->text, b->text, a->size);
}

static void match(struct line *a, struct line *b)
{
    a->is_changed = b->is_changed = false;
}

/* Leaves out most of those that `other` lacks, by a bit for each hash. To free. */
static struct candidates candidates_of(struct line *lines, size_t count, const struct line *other,
                                       size_t other_count)
{
    size_t bytes = 8 * other_count + 1;
    uint8_t *seen = cli_must(calloc(bytes, 1));
    for (size_t i = 0; i < other_count; i++)
        seen[other[i].hash / 8 % bytes] |= 1U << other[i].hash % 8;
    struct candidates found = {cli_must(calloc(count + 1, sizeof(struct line *)))};
    for (size_t i = 0; i < count; i++)
        if (seen[lines[i].hash / 8 % bytes] & 1U << lines[i].hash % 8)
            found.at[found.count++] = &lines[i];
    free(seen);
    return found;
}

/* How many old lines the best path with that many edits, of which so many removals, has passed. */
static uint32_t *reach_of(uint32_t *reaches, size_t edits, size_t removals)
{
    return &reaches[edits * (edits + 1) / 2 + removals];
}

static bool ends_in_removal(uint32_t *reaches, size_t edits, size_t removals)
{
    return removals == edits || (removals && *reach_of(reaches, edits - 1, removals - 1) >=
                                                 *reach_of(reaches, edits - 1, removals));
}

/* Where that path stands just after its last edit. Paths may run past the end of either text. */
static struct line_pair after_edit(uint32_t *reaches, size_t edits, size_t removals)
{
    if (!edits)
        return (struct line_pair){0};
    bool removes = ends_in_removal(reaches, edits, removals);
    size_t from = *reach_of(reaches, edits - 1, removals - removes) + removes;
    return (struct line_pair){from, from + edits - 2 * removals};
}

static void match_path(struct candidates old, struct candidates new, uint32_t *reaches,
                       size_t edits, size_t removals)
{
    for (;; edits--) {
        struct line_pair at = after_edit(reaches, edits, removals);
        while (at.from < *reach_of(reaches, edits, removals))
            match(old.at[at.from++], new.at[at.to++]);
        if (!edits)
            return;
        removals -= ends_in_removal(reaches, edits, removals);
    }
}

/* Matches the lines along the best path, and returns how far that has got. */
static struct line_pair search(struct candidates old, struct candidates new)
{
    size_t most = MIN(old.count + new.count, EDITS_MAX);
    uint32_t *reaches = cli_must(calloc((most + 1) * (most + 2) / 2, sizeof(*reaches)));
    struct line_pair best = {0};
    size_t best_edits = 0;
    size_t best_removals = 0;
    for (size_t edits = 0; edits <= most && best.from + best.to < old.count + new.count; edits++) {
        for (size_t removals = 0; removals <= edits; removals++) {
            struct line_pair at = after_edit(reaches, edits, removals);
            while (at.from < old.count && at.to < new.count &&same(old.at[at.from], new.at[at.to]))
                at = (struct line_pair){at.from + 1, at.to + 1};
            *reach_of(reaches, edits, removals) = (uint32_t)at.from;
            at = (struct line_pair){MIN(at.from, old.count), MIN(at.to, new.count)};
            if (at.from + at.to > best.from + best.to) {
                best = at;
                best_edits = edits;
                best_removals = removals;
            }
        }
    }
    match_path(old, new, reaches, best_edits, best_removals);
    free(reaches);
    return best;
}

void line_diff_mark(text_lines *old, text_lines *new)
{
    struct line *a = old->at;
    struct line *b = new->at;
    struct line_pair left = {old->count, new->count};
    for (; left.from && left.to && same(a, b); left.from--, left.to--)
        match(a++, b++);
    while (left.from && left.to && same(&a[left.from - 1], &b[left.to - 1]))
        match(&a[--left.from], &b[--left.to]);
    struct candidates olds = candidates_of(a, left.from, b, left.to);
    struct candidates news = candidates_of(b, left.to, a, left.from);
    for (struct line_pair at = {0}; at.from < olds.count && at.to < news.count;) {
        struct line_pair passed =
            search((struct candidates){olds.at + at.from, olds.count - at.from},
                   (struct candidates){news.at + at.to, news.count - at.to});
        at = (struct line_pair){at.from + passed.from, at.to + passed.to};
    }
    free(olds.at);
    free(news.at);
}
