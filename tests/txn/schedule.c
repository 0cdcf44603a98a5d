#include "tests/txn/schedule.h"

#include <ctype.h>
#include <stdio.h>

static const char *outcome_name(int err)
{
    static const struct {
        int err;
        const char *name;
    } outcomes[] = {
        {0, ""},
        {-EWAITING, ":waits"},
        {-EDEADLK, ":loses"},
        {-ECANCELED, ":cancelled"},
        {ACCESS_OBSOLETE, ":ignored"},
    };
    for (size_t i = 0; i < COUNT_OF(outcomes); i++)
        if (outcomes[i].err == err)
            return outcomes[i].name;
    return strerror(-err);
}

/* `waiting` has a flag for each transaction whose last step waited. */
static void play_step(struct rig *rig, char *word, bool *waiting)
{
    struct rig_step step = {.verb = word[0], .txn = word[1] - '0', .value = word[1] - '0'};
    char *rest = word + 2;
    if (*rest == '(') {
        step.item = rest[1];
        rest += 3;
    }
    bool has_value = *rest == '=';
    if (has_value)
        step.value = (int)strtol(rest + 1, &rest, 10);
    bool begins = word[0] == 'B';
    if (begins || !rig->txn[step.txn])
        rig_begin(rig, step.txn, begins && step.item ? step.item : RIG_SERIALIZABLE);
    if (begins)
        return;

    bool asleep = waiting[step.txn] && !rig->txn[step.txn]->locker.woken;
    int err = rig_step(rig, &step);
    waiting[step.txn] = err == -EWAITING;
    if (strcmp(outcome_name(err), rest) != 0)
        fail_msg("%s: the outcome was '%s'", word, outcome_name(err));
    if (asleep && err != -EWAITING && step.verb != RIG_ABORT)
        fail_msg("%s: it could go on, but had not been woken", word);
    if (has_value && (step.verb == RIG_READ || step.verb == RIG_LIST) && step.seen != step.value)
        fail_msg("%s: it read %d", word, step.seen);
}

void play(struct rig *rig, const char *schedule)
{
    bool waiting[RIG_TXNS] = {false};
    char word[32];
    for (int used = 0; sscanf(schedule, "%31s%n", word, &used) == 1; schedule += used) {
        if (isdigit((unsigned char)word[1]))
            play_step(rig, word, waiting);
        else if (rig_committed(rig, word[0]) != strtol(word + 2, NULL, 10))
            fail_msg("%s: it is %d", word, rig_committed(rig, word[0]));
    }
}
