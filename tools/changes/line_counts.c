#include "tools/changes/line_counts.h"

#include <inttypes.h>

#include "pager/base/bytes.h"
#include "tools/changes/changes.h"
#include "tools/cli/terminal.h"

#define NAME_COLUMNS_MAX 50
#define BAR_COLUMNS 20

struct line_count *line_counts_add(line_counts *counts, const char *from, const char *to)
{
    char *old = changes_quote("", from);
    char *new = changes_quote("", to);
    char *name = strcmp(from, to) != 0 ? cli_format("%s => %s", old, new) : cli_format("%s", new);
    free(new);
    free(old);
    if (array_push(counts, (struct line_count){name}))
        cli_out_of_memory();
    return &counts->at[counts->count - 1];
}

static void print_bar(char sign, uint64_t lines, uint64_t most)
{
    uint64_t columns = most <= BAR_COLUMNS || !lines ? lines : MAX(lines * BAR_COLUMNS / most, 1);
    for (uint64_t i = 0; i < columns; i++) {
        terminal_set_colour(sign == '+' ? COLOUR_ADDED : COLOUR_REMOVED);
        putchar(sign);
    }
    terminal_set_colour(COLOUR_NONE);
}

static void print_row(const struct line_count *row, int width, uint64_t most)
{
    uint64_t lines = row->added + row->removed;
    printf(" %-*s | ", width, row->name);
    if (row->is_binary) {
        printf("Bin %" PRIu64 " -> %" PRIu64 " bytes\n", row->removed, row->added);
        return;
    }
    printf("%*" PRIu64 "%s", snprintf(NULL, 0, "%" PRIu64, most), lines, lines ? " " : "");
    print_bar('+', row->added, most);
    print_bar('-', row->removed, most);
    putchar('\n');
}

static const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

void line_counts_print(line_counts *counts)
{
    struct line_count sum = {0};
    uint64_t most = 0;
    size_t width = 0;
    for (size_t i = 0; i < counts->count; i++) {
        const struct line_count *row = &counts->at[i];
        width = MAX(width, MIN(strlen(row->name), NAME_COLUMNS_MAX));
        if (row->is_binary)
            continue;
        most = MAX(most, row->added + row->removed);
        sum.added += row->added;
        sum.removed += row->removed;
    }
    for (size_t i = 0; i < counts->count; i++) {
        print_row(&counts->at[i], (int)width, most);
        free(counts->at[i].name);
    }
    if (counts->count)
        printf(" %zu file%s changed, %" PRIu64 " insertion%s(+), %" PRIu64 " deletion%s(-)\n",
               counts->count, plural(counts->count), sum.added, plural(sum.added), sum.removed,
               plural(sum.removed));
    array_free(counts);
}
