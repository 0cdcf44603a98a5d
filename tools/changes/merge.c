#include "tools/changes/merge.h"

#include "tools/changes/review.h"
#include "tools/mounts/notices.h"
#include "tools/mounts/paths.h"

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

static enum outcome explain_markers(const struct merge_plan *plan, struct pactfs_txn *carrier)
{
    json_t *report = transaction_describe(carrier, PACTFS_QUERY_TRANSACTION);
    cli_error("'%s' still has conflict markers from its update, and nothing was changed; edit the "
              "marked lines, and remove each PATH.conflict",
              named_name(plan->named));
    transaction_list_paths(json_object_get(report, "obstacle"), "conflict");
    json_decref(report);
    return OUTCOME_LOST;
}

enum outcome merge_explain(const struct merge_plan *plan, struct pactfs_txn *carrier, int err)
{
    json_t *reason = err == -EDEADLK || err == -EACCES ? transaction_reason(carrier) : json_null();
    enum outcome outcome = json_is_object(reason) ? explain_refusal(plan, reason, err) : OUTCOME_OK;
    json_decref(reason);
    if (outcome != OUTCOME_OK)
        return outcome;
    if (err == -EBADMSG)
        return explain_markers(plan, carrier);
    if (transaction_has_lost(err) || err == -ETXTBSY || err == -ESTALE)
        return transaction_explain_commit(carrier, err);
    if (err == -ENOTEMPTY) {
        cli_error("that part of '%s' cannot be committed alone, and nothing was; commit these with "
                  "it, or leave out what needs them",
                  named_name(plan->named));
        transaction_list_needs(carrier);
    } else if (err == -EBUSY && plan->review)
        cli_error("'%s' has changed during the review, or is busy; nothing was committed",
                  named_name(plan->named));
    else if (err == -ENODATA)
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

/* Returns false if another attempt is due. `reviewed` is a descriptor of that version, or -1. */
static bool attempt(const struct merge_plan *plan, int reviewed, bool is_last,
                    struct merge_result *result)
{
    const char *point = plan->named->mount.point;
    struct transaction_plan start = {
        .dir = point,
        .root = point,
        .options = {PACTFS_OPTIMISTIC | PACTFS_YIELDING | PACTFS_RECORDED, .label = plan->command},
    };
    struct pactfs_txn *carrier;
    result->outcome = transaction_begin(&start, &carrier);
    if (result->outcome == OUTCOME_OK && reviewed >= 0 &&
        !transaction_guard(reviewed, carrier, PACTFS_GUARD_REVIEWED))
        result->outcome = OUTCOME_FAILED;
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
    result->needs_more = refusal == -ENOTEMPTY;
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
        result->outcome = refusal || err == -EBUSY ? merge_explain(plan, carrier, err)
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

static void commit_chosen(const struct merge_plan *plan, int reviewed, struct merge_result *result)
{
    struct notices *notices = notices_start(plan->named->mount.point, 0);
    for (unsigned number = 1; !attempt(plan, reviewed, number == ATTEMPTS, result); number++)
        continue;
    notices_stop(notices);
}

/* Answers that cannot be honoured are asked for again. */
static void commit_reviewed(struct merge_plan *plan, struct merge_result *result)
{
    struct comparison shown;
    for (bool asks = comparison_of_entry(&shown, plan->named->view, 0, NULL); asks;) {
        paths_free(&plan->paths);
        enum verdict verdict = review_changes(&shown, plan->json, &plan->paths);
        result->is_declined = verdict == VERDICT_NONE;
        result->needs_more = false;
        if (verdict >= VERDICT_SOME)
            commit_chosen(plan, shown.after, result);
        asks = result->needs_more;
    }
    comparison_end(&shown);
}

struct merge_result merge_named(struct merge_plan *plan)
{
    struct merge_result result = {OUTCOME_FAILED, .reason = json_null(),
                                  .along = cli_must(json_array())};
    if (plan->review)
        commit_reviewed(plan, &result);
    else
        commit_chosen(plan, -1, &result);
    if (result.outcome == OUTCOME_OK && plan->paths.list.count)
        tell_of_part(plan, &result);
    return result;
}

void merge_result_free(struct merge_result *result)
{
    json_decref(result->reason);
    json_decref(result->along);
}
