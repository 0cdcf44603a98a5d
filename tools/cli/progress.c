/* The line that shows how far long work has come. */
#include <inttypes.h>
#include <unistd.h>

#include "pager/base/clock.h"
#include "tools/cli/cli.h"

#define FIRST_DRAW (500 * MILLISECOND)
#define REDRAW (100 * MILLISECOND)
#define WIPE "\r\033[K"

struct cli_progress cli_progress_start(const char *doing, bool counts_bytes)
{
    uint64_t next = isatty(STDERR_FILENO) ? clock_now() + FIRST_DRAW : NEVER;
    return (struct cli_progress){.doing = doing, .counts_bytes = counts_bytes, .next = next};
}

void cli_progress_update(struct cli_progress *progress, uint64_t done, uint64_t total)
{
    if (progress->next == NEVER || clock_now() < progress->next)
        return;
    progress->next = clock_now() + REDRAW;
    progress->drawn = true;
    if (progress->counts_bytes)
        fprintf(stderr, WIPE "%s: %s", progress->doing, cli_format_size(done).text);
    else
        fprintf(stderr, WIPE "%s: %" PRIu64, progress->doing, done);
    if (total && done <= total)
        fprintf(stderr, " (%.0f%%)", 100 * (double)done / (double)total);
}

void cli_progress_clear(struct cli_progress *progress)
{
    if (progress->drawn)
        fputs(WIPE, stderr);
    progress->drawn = false;
}
