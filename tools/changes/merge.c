#include "tools/changes/merge.h"

#include "tools/changes/review.h"
#include "tools/mounts/notices.h"

/*
 * The carrier is the transaction that makes the changes on the newest version. If it loses at its
 * commit, to work that came in that moment, the next finds out whether that was a real conflict.
 */
#define ATTEMPTS 4
#define ALONG_LISTED_MAX 20

static enum outcome explain_refusal(const struct merge_plan *plan, const json_t *reason, int err)
{
    const char *name = named_name(plan->named);
    if (err == -EACCES)
        cli_error("'%s' cannot be committed: permission denied", name);
    else
        cli_error("'%s' lost a conflict, and nothing of it was committed: it has read or changed "
                  "what others have changed since",
                  name);
    transaction_list_paths(reason, err == -EACCES ? "denied" : "conflict");
    if (!plan->will_retry)
        cli_note("it keeps its work: commit the rest with --except PATH, %sor copy from %s",
                 err == -EACCES || plan->force ? "" : "take your own version with --force, ",
                 plan->named->view);
    return err == -EACCES ? OUTCOME_FAILED : OUTCOME_LOST;
}

static enum outcome explain(const struct merge_plan *plan, struct pactfs_txn *carrier,
                            const json_t *reason, int err)
{
    if (json_is_object(reason) && (err == -EDEADLK || err == -EACCES))
        return explain_refusal(plan, reason, err);
    if (transaction_has_lost(err))
        return transaction_explain_commit(carrier, err);
    if (err == -ENODATA)
        cli_error("'%s' has no changes %s those paths; 'pactfs diff' lists what it has",
                  named_name(plan->named), plan->excepts ? "outside" : "at");
    else
        named_error(plan->named, err);
    return OUTCOME_FAILED;
}

static bool is_asked_for(const struct merge_plan *plan, const json_t *change, const char *key)
{
    return !*cli_json_text(change, key) ||
           changes_is_within(change, key, &plan->paths) != plan->excepts;
}

static void find_along(const struct merge_plan *plan, struct pactfs_txn *carrier, json_t *along)
{
    json_t *report = transaction_describe(carrier, PACTFS_QUERY_CHANGES);
    for (size_t i = 0; i < json_array_size(changes_in(report)); i++) {
        json_t *change = json_array_get(changes_in(report), i);
        if (!is_asked_for(plan, change, "path") || !is_asked_for(plan, change, "from"))
            json_array_append(along, change);
    }
    json_decref(report);
}

/* Returns false if another attempt is due. */
static bool attempt(const struct merge_plan *plan, bool is_last, struct merge_result *result)
{
    const char *point = plan->named->mount.point;
    struct transaction_plan start = {
        .dir = point,
        .root = point,
        .options = {PACTFS_OPTIMISTIC | PACTFS_YIELDING | PACTFS_RECORDED, .label = plan->command},
    };
    struct pactfs_txn *carrier;
    result->outcome = transaction_begin(&start, &carrier);
    if (result->outcome != OUTCOME_OK) {
        pactfs_close(carrier);
        return true;
    }
    struct pactfs_named_request request = {PACTFS_NAMED_MERGE,
                                           (plan->excepts ? PACTFS_NAMED_EXCEPT : 0) |
                                               (plan->force ? PACTFS_NAMED_FORCE : 0),
                                           named_name(plan->named),
                                           pactfs_id(carrier),
                                           plan->paths.list.at,
                                           plan->paths.list.count};
    int refusal = pactfs_named(point, &request);
    if (!refusal && request.count)
        find_along(plan, carrier, result->along);
    transaction_record(point, carrier, plan->command);
    int err = refusal ? refusal : transaction_try_commit(carrier);
    json_t *reason = err ? transaction_reason(carrier) : json_null();
    bool is_settled = is_last || refusal || !transaction_has_lost(err) ||
                      !strcmp(cli_json_text(reason, "cause"), "timeout");
    if (err)
        json_array_clear(result->along);
    if (is_settled) {
        result->outcome = refusal || err == -EBUSY ? explain(plan, carrier, reason, err)
                                                   : transaction_explain_commit(carrier, err);
        result->reason = json_incref(reason);
    }
    json_decref(reason);
    pactfs_close(carrier);
    return is_settled;
}

static void tell_of_part(const struct merge_plan *plan, struct merge_result *result)
{
    size_t count = json_array_size(result->along);
    for (size_t i = 0; i < count && i < ALONG_LISTED_MAX; i++) {
        char *text = changes_format_one(json_array_get(result->along, i));
        fprintf(stderr, "pactfs: also committed, since it was needed: %s\n", text);
        free(text);
    }
    if (count > ALONG_LISTED_MAX)
        cli_note("and %zu more", count - ALONG_LISTED_MAX);
    if (!named_exists(plan->named))
        return;
    struct comparison rest;
    if (comparison_of_entry(&rest, plan->named->view, 0, NULL))
        result->left = json_array_size(changes_in(rest.report));
    comparison_end(&rest);
    cli_note("'%s' stays open, with %zu change%s", named_name(plan->named), result->left,
             result->left == 1 ? "" : "s");
}

/* What was shown is what is committed: a step that is added meanwhile has not been reviewed. */
static bool is_as_shown(const struct merge_plan *plan, const struct comparison *shown)
{
    struct comparison now;
    char *text = NULL;
    bool is_known = comparison_of_entry(&now, plan->named->view, 0, NULL);
    json_t *report =
        is_known && !pactfs_compare(shown->after, now.after, &text) ? cli_json_parse(text) : NULL;
    bool is_same = report && !json_array_size(changes_in(report));
    if (is_known && !is_same)
        cli_error("'%s' has changed during the review; nothing was committed",
                  named_name(plan->named));
    json_decref(report);
    comparison_end(&now);
    return is_same;
}

static bool is_approved(struct merge_plan *plan, struct merge_result *result)
{
    struct comparison comparison;
    enum verdict verdict = comparison_of_entry(&comparison, plan->named->view, 0, NULL)
                               ? review_changes(&comparison, plan->json, &plan->paths)
                               : VERDICT_FAILED;
    result->is_declined = verdict == VERDICT_NONE;
    bool is_approved = verdict >= VERDICT_SOME && is_as_shown(plan, &comparison);
    comparison_end(&comparison);
    return is_approved;
}

struct merge_result merge_named(struct merge_plan *plan)
{
    struct merge_result result = {OUTCOME_FAILED, .reason = json_null(),
                                  .along = cli_must(json_array())};
    if (plan->review && !is_approved(plan, &result))
        return result;
    struct notices *notices = notices_start(plan->named->mount.point, 0);
    for (unsigned number = 1; !attempt(plan, number == ATTEMPTS, &result); number++)
        continue;
    notices_stop(notices);
    if (result.outcome == OUTCOME_OK && plan->paths.list.count)
        tell_of_part(plan, &result);
    return result;
}

void merge_result_free(struct merge_result *result)
{
    json_decref(result->reason);
    json_decref(result->along);
}
