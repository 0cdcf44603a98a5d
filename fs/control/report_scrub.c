#include "fs/control/report_scrub.h"

#include "fs/control/report.h"

struct findings {
    json_t *array;
    bool is_short;
};

static json_t *number_or_null(uint64_t number, bool known)
{
    return known ? json_integer((json_int_t)(number & INT64_MAX)) : json_null();
}

static json_t *with_text_or_null(json_t *object, const char *member, const char *text)
{
    return text ? report_with_text(object, member, text) : object;
}

static void add_finding(void *context, const struct scrub_finding *found)
{
    struct findings *findings = context;
    const struct check_finding *finding = &found->finding;
    json_t *object = json_pack(
        "{ss ss sb sb sb so so so so sn sn sn}", "kind", finding->kind, "message", finding->text,
        "loss", finding->loss, "repaired", found->repaired, "rescued", finding->rescued, "inode",
        number_or_null(finding->ino, finding->ino), "page", number_or_null(finding->page, true),
        "offset", number_or_null(finding->offset, finding->length), "length",
        number_or_null(finding->length, finding->length), "path", "snapshot", "named");
    object = with_text_or_null(object, "path", finding->path);
    object = with_text_or_null(object, "snapshot", finding->snapshot);
    object = with_text_or_null(object, "named", finding->named);
    findings->is_short |= json_array_append_new(findings->array, object) != 0;
}

static json_t *report_scrub_record(const struct scrub_record *record)
{
    if (!record->time)
        return json_null();
    const char *state = record->repaired ? "repaired" : "clean";
    return json_pack("{so ss so so}", "time", number_or_null(record->time, true), "state",
                     record->left ? "damaged" : state, "repaired",
                     number_or_null(record->repaired, true), "left",
                     number_or_null(record->left, true));
}

json_t *report_last_scrub(const struct fs *fs)
{
    struct scrub_record record = scrub_last(fs);
    return report_scrub_record(&record);
}

int report_scrub_step(struct scrub *scrub, json_t **report)
{
    struct findings findings = {json_array()};
    struct scrub_progress progress;
    int err = scrub_step(scrub, &(struct scrub_listener){add_finding, &findings}, &progress);
    if (err || findings.is_short) {
        json_decref(findings.array);
        return err ? err : -ENOMEM;
    }
    *report = json_pack("{so so so so}", "findings", findings.array, "checked",
                        number_or_null(progress.done * PAGE_BYTES, true), "total",
                        number_or_null(progress.total * PAGE_BYTES, true), "result",
                        report_scrub_record(&progress.record));
    return 0;
}
