#include "tools/changes/review.h"

#include <fcntl.h>
#include <strings.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/changes/history.h"
#include "tools/mounts/paths.h"

#define LISTED_MAX 100   /* more changes than this are summed up, */
#define SUMMARY_LINES 20 /* in this many lines */
#define ASKED_MAX 20     /* a directory with more is offered whole first */

struct line {
    json_t *change;
    char *path;
};

/* Neighbouring lines. */
struct group {
    const struct line *first, *end;
    size_t length; /* of the path that they all are at or below; 0 for the root */
};

struct review {
    const struct comparison *comparison;
    struct cli_strings *chosen;
    struct folding folding;
    bool is_abridged; /* not every change has been listed */
    bool has_quit;
};

/* The answers. */

/* A byte at a time, to take no more than the line. False at the end of the input. */
static bool read_line(int fd, char *line, size_t size)
{
    size_t used = 0;
    char c = '\0';
    while (read(fd, &c, 1) == 1 && c != '\n') {
        if (used + 1 < size)
            line[used++] = c;
    }
    line[used] = '\0';
    return used || c == '\n';
}

/* From standard input; from the terminal if the command has used that up. */
static bool read_answer(char *answer, size_t size)
{
    if (read_line(STDIN_FILENO, answer, size))
        return true;
    int terminal = isatty(STDIN_FILENO) ? -1 : open("/dev/tty", O_RDONLY | O_CLOEXEC);
    if (terminal < 0)
        return false;
    bool answered = read_line(terminal, answer, size);
    close(terminal);
    return answered;
}

/* The letter of the word that was given: 'n' for any other, and 'q' at the end of the input. */
static int ask(const char *question, const char *choices)
{
    static const char *const words[] = {"yes", "patch", "list", "choose", "quit"};
    char answer[16];
    fflush(stdout);
    fprintf(stderr, "%s? %s: ", question, choices);
    bool answered = read_answer(answer, sizeof(answer));
    if (!answered || !isatty(STDIN_FILENO))
        fputc('\n', stderr);
    for (size_t i = 0; answered && *answer && i < COUNT_OF(words); i++)
        if (!strncasecmp(answer, words[i], answer[1] ? sizeof(answer) : 1))
            return *words[i];
    return answered ? 'n' : 'q';
}

/* The changes, by directory. */

/* What is in a directory follows it at once. */
static int by_tree(const void *a, const void *b)
{
    const uint8_t *left = (const uint8_t *)((const struct line *)a)->path;
    const uint8_t *right = (const uint8_t *)((const struct line *)b)->path;
    for (; *left && *left == *right; right++)
        left++;
    return (*left == '/' ? 1 : *left * 2) - (*right == '/' ? 1 : *right * 2);
}

static size_t size_of(struct group group)
{
    return (size_t)(group.end - group.first);
}

static bool is_own(struct group group, const struct line *line)
{
    return group.length ? !line->path[group.length] : !strcmp(line->path, ".");
}

/* The report's changes, for free_all(). */
static struct group group_all(const json_t *report)
{
    size_t count = json_array_size(changes_in(report));
    struct line *lines = cli_must(calloc(count + 1, sizeof(*lines)));
    for (size_t i = 0; i < count; i++) {
        lines[i].change = json_array_get(changes_in(report), i);
        lines[i].path = cli_json_name(lines[i].change, "path");
    }
    qsort(lines, count, sizeof(*lines), by_tree);
    return (struct group){lines, lines + count};
}

static void free_all(struct group all)
{
    for (const struct line *line = all.first; line < all.end; line++)
        free(line->path);
    free((struct line *)all.first);
}

/* The lines from `first` on that are under the same name in the group's directory. */
static struct group part_at(struct group whole, const struct line *first)
{
    size_t start = whole.length + (whole.length && first->path[whole.length]);
    struct group part = {first, first + 1, start + strcspn(first->path + start, "/")};
    while (part.end < whole.end && !strncmp(part.end->path, first->path, part.length) &&
           (is_own(whole, first) ? !part.end->path[part.length]
                                 : strchr("/", part.end->path[part.length]) != NULL))
        part.end++;
    return part;
}

static char *describe(struct group group)
{
    if (size_of(group) == 1)
        return changes_format_one(group.first->change);
    uint64_t counts[HISTORY_KINDS] = {0};
    for (const struct line *line = group.first; line < group.end; line++)
        history_count_change(counts, line->change);
    char *path = cli_format("%.*s%s", (int)group.length, group.first->path,
                            is_own(group, group.end - 1) ? "" : "/");
    char *quoted = changes_quote("", path);
    char *sum = history_format_numbers(counts);
    char *text = cli_format("%s: %s", quoted, sum);
    free(sum);
    free(quoted);
    free(path);
    return text;
}

/* The deepest unchanged directory that has them all. */
static struct group narrow(struct group group)
{
    while (!is_own(group, group.first) && part_at(group, group.first).end == group.end &&
           !is_own(part_at(group, group.first), group.first))
        group = part_at(group, group.first);
    return group;
}

static int by_size(const void *a, const void *b)
{
    const struct group *left = a;
    const struct group *right = b;
    if (size_of(*left) != size_of(*right))
        return size_of(*left) < size_of(*right) ? 1 : -1;
    return left->first < right->first ? -1 : 1;
}

static void print_summary(struct group all)
{
    ARRAY(struct group) parts = {0};
    all = narrow(all);
    for (const struct line *at = all.first; at < all.end; at = parts.at[parts.count - 1].end)
        if (array_push(&parts, part_at(all, at)))
            cli_out_of_memory();
    if (parts.at)
        qsort(parts.at, parts.count, sizeof(*parts.at), by_size);
    size_t left = size_of(all);
    for (size_t i = 0; i < MIN(parts.count, SUMMARY_LINES); i++) {
        char *text = describe(parts.at[i]);
        puts(text);
        free(text);
        left -= size_of(parts.at[i]);
    }
    if (left)
        printf("and %zu more change%s\n", left, left == 1 ? "" : "s");
    array_free(&parts);
}

/* The questions. */

/* The patch of a directory that is asked about by itself has everything. */
static void print_patch(const struct review *review, struct group group, const json_t *report)
{
    struct folding folding = group.length ? (struct folding){0} : review->folding;
    json_t *unfolded = folding_select(&folding, report, FOLD_NONE);
    comparison_print_patch(review->comparison, unfolded, PATCH_TO_READ);
    folding_print(&folding, report);
    json_decref(unfolded);
}

static void show(const struct review *review, struct group group, bool as_patch)
{
    json_t *report = cli_must(json_pack("{s[]}", "changes"));
    for (const struct line *line = group.first; line < group.end; line++)
        json_array_append(changes_in(report), line->change);
    terminal_start_paging();
    if (as_patch)
        print_patch(review, group, report);
    else
        changes_print_list(report);
    terminal_stop_paging();
    json_decref(report);
}

static int ask_about(const struct review *review, struct group group, const char *question,
                     const char *choices)
{
    int answer;
    while ((answer = ask(question, choices)) == 'p' || answer == 'l')
        show(review, group, answer == 'p');
    return answer;
}

static bool choose_within(struct review *review, struct group group);

/* Returns whether all of it was chosen. */
static bool choose(struct review *review, struct group group)
{
    bool has_parts = !is_own(group, group.end - 1);
    bool is_changed_itself =
        is_own(group, group.first) && strchr("MR", *cli_json_text(group.first->change, "status"));
    if (has_parts && !is_changed_itself && size_of(group) <= ASKED_MAX)
        return choose_within(review, group);
    char *question = describe(group);
    int answer = ask_about(review, group, question,
                           has_parts ? "[y]es, [N]o, [p]atch, [c]hoose, [l]ist, [q]uit"
                                     : "[y]es, [N]o, [p]atch, [q]uit");
    free(question);
    review->has_quit |= answer == 'q';
    if (answer == 'c' && has_parts)
        return choose_within(review, group) && !is_changed_itself;
    if (answer == 'y')
        cli_strings_add(review->chosen, cli_format("%.*s", (int)group.length, group.first->path));
    return answer == 'y';
}

/* A path stands for all below it, so the directory itself is chosen only along with all that. */
static bool choose_within(struct review *review, struct group group)
{
    struct cli_strings *chosen = review->chosen;
    size_t before = chosen->list.count;
    bool has_all = true;
    for (const struct line *at = group.first; at < group.end && !review->has_quit;) {
        struct group part = part_at(group, at);
        if (size_of(part) == 1)
            part.length = strlen(at->path);
        has_all &= is_own(group, at)
                       ? !strchr("MR", *cli_json_text(at->change, "status")) || !group.length
                       : choose(review, part);
        at = part.end;
    }
    if (!has_all || review->has_quit || !group.length)
        return has_all;
    while (chosen->list.count > before)
        free((char *)chosen->list.at[--chosen->list.count]);
    cli_strings_add(chosen, cli_format("%.*s", (int)group.length, group.first->path));
    return true;
}

static enum verdict decide(struct review *review, struct group all)
{
    size_t count = size_of(all);
    char *question = cli_format("Commit %zu change%s", count, count > 1 ? "s" : "");
    int answer = ask_about(review, all, question,
                           review->is_abridged ? "[y]es, [N]o, [p]atch, [c]hoose, [l]ist"
                                               : "[y]es, [N]o, [p]atch, [c]hoose");
    free(question);
    bool has_all = answer == 'y' || (answer == 'c' && choose_within(review, all));
    if (!review->has_quit && (has_all || review->chosen->list.count))
        return has_all ? VERDICT_ALL : VERDICT_SOME;
    cli_error("declined; nothing was committed");
    return VERDICT_NONE;
}

static bool has_reached_user(void)
{
    if (!fflush(stdout) && !ferror(stdout))
        return true;
    cli_error("the changes could not be listed; nothing was committed");
    return false;
}

bool review_list(const json_t *report, bool json)
{
    if (json)
        cli_json_print(json_incref((json_t *)report));
    else
        changes_print_list(report);
    return has_reached_user();
}

static bool print_overview(struct review *review)
{
    const json_t *report = review->comparison->report;
    json_t *unfolded = folding_select(&review->folding, report, FOLD_NONE);
    size_t count = json_array_size(changes_in(unfolded));
    if (count > LISTED_MAX) {
        struct group all = group_all(unfolded);
        print_summary(all);
        free_all(all);
    } else {
        changes_print_list(unfolded);
    }
    folding_print(&review->folding, report);
    review->is_abridged |= count < json_array_size(changes_in(report));
    json_decref(unfolded);
    return has_reached_user();
}

enum verdict review_changes(const struct comparison *comparison, bool json,
                            struct cli_strings *chosen)
{
    struct group all = group_all(comparison->report);
    struct review review = {comparison, chosen, comparison_fold(comparison),
                            size_of(all) > LISTED_MAX};
    enum verdict verdict = VERDICT_FAILED;
    if (json ? review_list(comparison->report, true) : print_overview(&review))
        verdict = size_of(all) ? decide(&review, all) : VERDICT_ALL;
    if (verdict != VERDICT_SOME)
        paths_free(chosen);
    folding_end(&review.folding);
    free_all(all);
    return verdict;
}
