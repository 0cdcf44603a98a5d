#include "tools/changes/rewind.h"

/* The making of an entry, or its undoing. */
struct event {
    uint64_t time;
    struct undoing_part reversal;
};

static int newest_first(const void *a, const void *b)
{
    const struct event *left = a;
    const struct event *right = b;
    int order = array_compare_numbers(&right->time, &left->time);
    return order ? order : array_compare_numbers(&right->reversal.number, &left->reversal.number);
}

/* Logs, and files that a program keeps open, go back only if they are asked for. */
static bool find_event(const struct undoing *undoing, const json_t *entry, uint64_t moment,
                       struct event *event)
{
    bool is_later = cli_json_number(entry, "time_ms") > moment;
    *event = (struct event){cli_json_number(entry, is_later ? "time_ms" : "state_ms"),
                            {cli_json_number(entry, "number"), .forward = !is_later}};
    if (json_is_true(json_object_get(entry, "quiet")) &&
        json_is_true(json_object_get(entry, "plain")) && !undoing->only.list.count)
        return false;
    return is_later || (event->time > moment && strcmp(cli_json_text(entry, "state"), "done") != 0);
}

bool rewind_plan(struct undoing *undoing, uint64_t moment)
{
    struct pactfs_history_request request = {PACTFS_HISTORY_PAGE, .strings = undoing->only.list.at,
                                             .count = undoing->only.list.count};
    json_t *report = history_ask(undoing->target, request);
    const json_t *entries = json_object_get(report, "entries");
    struct event *events = cli_must(calloc(json_array_size(entries) + 1, sizeof(*events)));
    size_t count = 0;
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *entry = json_array_get(entries, i);
        if (!find_event(undoing, entry, moment, &events[count]))
            continue;
        count++;
        history_note_left_out(entry);
    }
    qsort(events, count, sizeof(*events), newest_first);
    for (size_t i = 0; i < count; i++)
        if (array_push(&undoing->parts, events[i].reversal))
            cli_out_of_memory();
    free(events);
    json_decref(report);
    return report != NULL;
}
