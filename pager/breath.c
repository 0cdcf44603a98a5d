#include "pager/breath.h"

#include <unistd.h>

#include "pager/store.h"

#define FIRST_AFTER (5 * MILLISECOND)
#define INTERVAL (4 * MILLISECOND)
#define BREATH_MICROSECONDS 100
#define TICKS_PER_LOOK 128 /* at the clock */

void breath_allow(struct store *store)
{
    struct breaths *breaths = &store->breaths;
    if (breaths->allowed || breaths->is_taken || !breaths->invite)
        return;
    breaths->allowed = true;
    breaths->due = 0;
}

void breath_forbid(struct store *store)
{
    store->breaths.allowed = false;
}

static void take(struct store *store)
{
    struct breaths *breaths = &store->breaths;
    breaths->invite(breaths->context);
    breaths->is_taken = true;
    store_unlock(store);
    usleep(BREATH_MICROSECONDS);
    store_visit(store);
    breaths->is_taken = false;
    breaths->allowed = true;
    breaths->due = clock_now() + INTERVAL;
    pthread_cond_broadcast(&breaths->over);
}

void breath_offer(struct store *store)
{
    struct breaths *breaths = &store->breaths;
    if (!breaths->allowed || ++breaths->ticks % TICKS_PER_LOOK)
        return;
    uint64_t now = clock_now();
    if (!breaths->due)
        breaths->due = now + FIRST_AFTER;
    else if (now >= breaths->due)
        take(store);
}

void breath_outwait(struct store *store)
{
    while (store->breaths.is_taken)
        pthread_cond_wait(&store->breaths.over, &store->mutex);
}
