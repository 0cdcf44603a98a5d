#include "tests/crash/sim_device.h"

#include <stdatomic.h>

#include "pager/base/list.h"
#include "tests/crash/dice.h"

#define SECTORS (PAGE_BYTES / SIM_SECTOR_BYTES)
#define ALL_SECTORS ((1U << SECTORS) - 1)

/* Never changed once it is shared. */
struct sim_page {
    atomic_uint users;
    uint8_t bytes[PAGE_BYTES];
};

/* One page of a write, reserve or release. */
struct sim_change {
    enum sim_call call;
    uint64_t addr;
    struct sim_page *page; /* NULL for a release */
    bool opens_call;
    bool lost; /* by a failed sync */
};

static struct sim_device *sim_of(struct device *device)
{
    return container_of(device, struct sim_device, device);
}

/* The tests that fail allocations leave aligned_alloc() alone. */
void *sim_allocate(size_t size)
{
    void *memory = aligned_alloc(8, divide_up(size, 8) * 8);
    if (!memory)
        abort();
    return memory;
}

static void *enlarged(void *items, size_t count, size_t *room, size_t wanted, size_t item_size)
{
    if (wanted <= *room)
        return items;
    *room = wanted + wanted / 2;
    void *larger = sim_allocate(*room * item_size);
    if (count)
        memcpy(larger, items, count * item_size);
    free(items);
    return larger;
}

static void page_read(const struct sim_page *page, uint8_t *bytes)
{
    if (page)
        memcpy(bytes, page->bytes, PAGE_BYTES);
    else
        memset(bytes, 0, PAGE_BYTES);
}

/* A private copy of `from`. */
static struct sim_page *page_new(const struct sim_page *from)
{
    struct sim_page *page = sim_allocate(sizeof(*page));
    atomic_init(&page->users, 1);
    page_read(from, page->bytes);
    return page;
}

static struct sim_page *page_share(struct sim_page *page)
{
    if (page)
        page->users++;
    return page;
}

static void page_drop(struct sim_page *page)
{
    if (page && --page->users == 0)
        free(page);
}

static struct sim_page *image_get(const struct sim_image *image, uint64_t addr)
{
    return addr < image->pages.count ? image->pages.at[addr] : NULL;
}

static void image_resize(struct sim_image *image, uint64_t pages)
{
    while (image->pages.count > pages)
        page_drop(image->pages.at[--image->pages.count]);
    image->pages.at = (struct sim_page **)enlarged((void *)image->pages.at, image->pages.count,
                                                   &image->pages.room, pages, sizeof(void *));
    while (image->pages.count < pages)
        image->pages.at[image->pages.count++] = NULL;
}

/* Takes over the caller's share of `page`. */
static void image_set(struct sim_image *image, uint64_t addr, struct sim_page *page)
{
    if (addr >= image->pages.count)
        image_resize(image, addr + 1);
    page_drop(image->pages.at[addr]);
    image->pages.at[addr] = page;
}

/* Returns how many pages are not holes. */
static uint64_t image_copy(struct sim_image *to, const struct sim_image *from)
{
    uint64_t allocated = 0;
    image_resize(to, from->pages.count);
    for (size_t i = 0; i < from->pages.count; i++) {
        to->pages.at[i] = page_share(from->pages.at[i]);
        allocated += to->pages.at[i] != NULL;
    }
    return allocated;
}

static void image_apply(struct sim_image *image, const struct sim_change *change, unsigned sectors)
{
    struct sim_page *old = image_get(image, change->addr);
    if (!sectors || (change->call == SIM_RESERVE && old))
        return;
    if (sectors == ALL_SECTORS || change->call != SIM_WRITE) {
        image_set(image, change->addr, page_share(change->page));
        return;
    }
    struct sim_page *torn = page_new(old);
    for (size_t i = 0; i < SECTORS; i++)
        if (sectors >> i & 1)
            memcpy(torn->bytes + i * SIM_SECTOR_BYTES, change->page->bytes + i * SIM_SECTOR_BYTES,
                   SIM_SECTOR_BYTES);
    image_set(image, change->addr, torn);
}

static void remember(struct sim_device *sim, struct sim_change change)
{
    sim->unsynced.at = enlarged(sim->unsynced.at, sim->unsynced.count, &sim->unsynced.room,
                                sim->unsynced.count + 1, sizeof(change));
    sim->unsynced.at[sim->unsynced.count++] = change;
}

static void show(struct sim_device *sim, uint64_t addr, struct sim_page *page)
{
    sim->allocated += (page != NULL) - (image_get(&sim->visible, addr) != NULL);
    image_set(&sim->visible, addr, page_share(page));
}

static void make_change(struct sim_device *sim, struct sim_change change)
{
    show(sim, change.addr, change.page);
    remember(sim, change);
}

/* Locks the device and counts the call. True if it is to fail. */
static bool enter(struct sim_device *sim, enum sim_call call)
{
    pthread_mutex_lock(&sim->mutex);
    uint64_t number = ++sim->calls[call];
    bool fails = number >= sim->failing[call].first && number <= sim->failing[call].last;
    sim->faults += fails;
    return fails;
}

static void leave(struct sim_device *sim, enum sim_call call)
{
    pthread_mutex_unlock(&sim->mutex);
    if (sim->observer && call != SIM_READ)
        sim->observer(sim->context, call);
}

static int sim_read(struct device *device, void *buffer, size_t size, uint64_t offset)
{
    assert(size % PAGE_BYTES == 0 && offset % PAGE_BYTES == 0);
    struct sim_device *sim = sim_of(device);
    uint64_t addr = offset / PAGE_BYTES;
    bool fails = enter(sim, SIM_READ) || addr + size / PAGE_BYTES > sim->visible.pages.count;
    for (size_t done = 0; !fails && done < size; done += PAGE_BYTES)
        page_read(sim->visible.pages.at[addr++], (uint8_t *)buffer + done);
    leave(sim, SIM_READ);
    return fails ? -EIO : 0;
}

static int write_page(struct sim_device *sim, uint64_t addr, const uint8_t *bytes, size_t size,
                      bool opens_call)
{
    struct sim_page *old = image_get(&sim->visible, addr);
    if (!old && sim->allocated >= sim->host_pages)
        return -ENOSPC;
    sim->unreserved += !old;
    struct sim_page *page = page_new(old);
    memcpy(page->bytes, bytes, size);
    make_change(sim, (struct sim_change){SIM_WRITE, addr, page, opens_call});
    return 0;
}

static int sim_write(struct device *device, const struct iovec *parts, int count, uint64_t offset)
{
    assert(offset % PAGE_BYTES == 0);
    struct sim_device *sim = sim_of(device);
    bool fails = enter(sim, SIM_WRITE);
    size_t left = 0;
    for (int i = 0; i < count; i++) {
        assert(parts[i].iov_len % PAGE_BYTES == 0);
        left += fails ? parts[i].iov_len / 2 : parts[i].iov_len;
    }
    int err = 0;
    uint64_t addr = offset / PAGE_BYTES;
    for (int i = 0; i < count; i++) {
        for (size_t at = 0; !err && left && at < parts[i].iov_len; at += PAGE_BYTES) {
            size_t size = MIN(left, PAGE_BYTES);
            err = write_page(sim, addr++, (uint8_t *)parts[i].iov_base + at, size, !i && !at);
            left -= size;
        }
    }
    leave(sim, SIM_WRITE);
    return fails ? -EIO : err;
}

static void settle(struct sim_device *sim, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct sim_change *change = &sim->unsynced.at[i];
        image_apply(&sim->durable, change, change->lost ? 0 : ALL_SECTORS);
        page_drop(change->page);
    }
    sim->unsynced.count -= count;
    for (size_t i = 0; i < sim->unsynced.count; i++)
        sim->unsynced.at[i] = sim->unsynced.at[count + i];
}

static int sim_sync(struct device *device)
{
    struct sim_device *sim = sim_of(device);
    bool fails = enter(sim, SIM_SYNC);
    size_t covered = sim->unsynced.count;
    leave(sim, SIM_SYNC);

    pthread_mutex_lock(&sim->mutex);
    for (size_t i = 0; fails && i < covered; i++)
        sim->unsynced.at[i].lost = sim->unsynced.at[i].call == SIM_WRITE;
    if (sim->syncs_to_skip)
        sim->syncs_to_skip--;
    else if (!fails)
        settle(sim, covered);
    pthread_mutex_unlock(&sim->mutex);
    return fails ? -EIO : 0;
}

static int sim_reserve(struct device *device, uint64_t offset, uint64_t size)
{
    struct sim_device *sim = sim_of(device);
    int err = enter(sim, SIM_RESERVE) ? -ENOSPC : 0;
    struct sim_page *zeros = page_new(NULL);
    bool first = true;
    for (uint64_t addr = offset / PAGE_BYTES; !err && addr < (offset + size) / PAGE_BYTES; addr++) {
        if (image_get(&sim->visible, addr))
            continue;
        if (sim->allocated >= sim->host_pages)
            err = -ENOSPC;
        else
            make_change(sim, (struct sim_change){SIM_RESERVE, addr, page_share(zeros), first});
        first = false;
    }
    page_drop(zeros);
    leave(sim, SIM_RESERVE);
    return err;
}

static void sim_release(struct device *device, uint64_t offset, uint64_t size)
{
    struct sim_device *sim = sim_of(device);
    enter(sim, SIM_RELEASE);
    uint64_t first = offset / PAGE_BYTES;
    uint64_t end = MIN((offset + size) / PAGE_BYTES, sim->visible.pages.count);
    for (uint64_t addr = first; !device->fixed_size && addr < end; addr++)
        make_change(sim, (struct sim_change){SIM_RELEASE, addr, NULL, addr == first});
    leave(sim, SIM_RELEASE);
}

static int sim_measure(struct device *device, uint64_t *size, uint64_t *room)
{
    struct sim_device *sim = sim_of(device);
    pthread_mutex_lock(&sim->mutex);
    *size = sim->visible.pages.count * PAGE_BYTES;
    uint64_t unused = sim->host_pages - MIN(sim->host_pages, sim->allocated);
    *room = device->fixed_size ? *size : unused * PAGE_BYTES;
    pthread_mutex_unlock(&sim->mutex);
    return 0;
}

static void sim_close(struct device *device)
{
    struct sim_device *sim = sim_of(device);
    for (size_t i = 0; i < sim->unsynced.count; i++)
        page_drop(sim->unsynced.at[i].page);
    image_resize(&sim->visible, 0);
    image_resize(&sim->durable, 0);
    free(sim->unsynced.at);
    free((void *)sim->visible.pages.at);
    free((void *)sim->durable.pages.at);
    pthread_mutex_destroy(&sim->mutex);
    free(sim);
}

static const struct device_ops sim_ops = {
    .read = sim_read,
    .write = sim_write,
    .sync = sim_sync,
    .reserve = sim_reserve,
    .release = sim_release,
    .measure = sim_measure,
    .close = sim_close,
};

struct sim_device *sim_device_new(void)
{
    struct sim_device *sim = sim_allocate(sizeof(*sim));
    *sim = (struct sim_device){.device.ops = &sim_ops, .host_pages = PAGE_ADDRESS_LIMIT};
    pthread_mutex_init(&sim->mutex, NULL);
    return sim;
}

struct sim_device *sim_device_from(const void *bytes, uint64_t pages)
{
    struct sim_device *sim = sim_device_new();
    for (uint64_t addr = 0; addr < pages; addr++)
        sim_device_poke(sim, addr, (const uint8_t *)bytes + addr * PAGE_BYTES);
    return sim;
}

/* Locks `sim`, and makes a device that has what is durable on it. */
static struct sim_device *start_copy(struct sim_device *sim)
{
    struct sim_device *copy = sim_device_new();
    pthread_mutex_lock(&sim->mutex);
    copy->device.fixed_size = sim->device.fixed_size;
    copy->host_pages = sim->host_pages;
    image_copy(&copy->durable, &sim->durable);
    return copy;
}

struct sim_device *sim_device_copy(struct sim_device *sim)
{
    struct sim_device *copy = start_copy(sim);
    copy->allocated = image_copy(&copy->visible, &sim->visible);
    for (size_t i = 0; i < sim->unsynced.count; i++) {
        page_share(sim->unsynced.at[i].page);
        remember(copy, sim->unsynced.at[i]);
    }
    pthread_mutex_unlock(&sim->mutex);
    return copy;
}

/* The one change that the cut singles out: for SIM_KEEP_LAST, the first that it keeps. */
static size_t pick_victim(const struct sim_device *sim, enum sim_cut cut, struct dice *dice)
{
    size_t victim = 0;
    uint64_t writes = 0;
    for (size_t i = 0; i < sim->unsynced.count; i++) {
        const struct sim_change *change = &sim->unsynced.at[i];
        if (cut == SIM_KEEP_LAST ? change->opens_call
                                 : change->call == SIM_WRITE && dice_one_in(dice, ++writes))
            victim = i;
    }
    return victim;
}

static unsigned surviving_sectors(enum sim_cut cut, size_t index, size_t victim, struct dice *dice)
{
    unsigned some = 1 + (unsigned)dice_below(dice, ALL_SECTORS - 1);
    switch (cut) {
    case SIM_KEEP_ALL:
        return ALL_SECTORS;
    case SIM_KEEP_LAST:
        return index >= victim ? ALL_SECTORS : 0;
    case SIM_LOSE_ONE:
        return index == victim ? 0 : ALL_SECTORS;
    case SIM_TEAR_ONE:
        return index == victim ? some : ALL_SECTORS;
    case SIM_SCATTER:
        if (dice_one_in(dice, 2))
            return ALL_SECTORS;
        return dice_one_in(dice, 2) ? some : 0;
    default:
        return 0;
    }
}

struct sim_device *sim_device_cut(struct sim_device *sim, enum sim_cut cut, uint64_t seed)
{
    struct dice dice = {seed};
    struct sim_device *copy = start_copy(sim);
    size_t victim = pick_victim(sim, cut, &dice);
    for (size_t i = 0; i < sim->unsynced.count; i++)
        image_apply(&copy->durable, &sim->unsynced.at[i], surviving_sectors(cut, i, victim, &dice));
    /* The size of a file travels apart from its contents. */
    if (cut == SIM_SCATTER && dice_one_in(&dice, 3))
        image_resize(&copy->durable, sim->durable.pages.count);
    pthread_mutex_unlock(&sim->mutex);
    copy->allocated = image_copy(&copy->visible, &copy->durable);
    return copy;
}

size_t sim_device_at_risk(struct sim_device *sim)
{
    pthread_mutex_lock(&sim->mutex);
    size_t count = sim->unsynced.count;
    pthread_mutex_unlock(&sim->mutex);
    return count;
}

void sim_device_fail(struct sim_device *sim, enum sim_call call, uint64_t nth, bool for_good)
{
    pthread_mutex_lock(&sim->mutex);
    sim->failing[call].first = nth ? sim->calls[call] + nth : UINT64_MAX;
    sim->failing[call].last = for_good ? UINT64_MAX : sim->failing[call].first;
    pthread_mutex_unlock(&sim->mutex);
}

uint64_t sim_device_pages(struct sim_device *sim)
{
    pthread_mutex_lock(&sim->mutex);
    uint64_t pages = sim->visible.pages.count;
    pthread_mutex_unlock(&sim->mutex);
    return pages;
}

void sim_device_peek(struct sim_device *sim, uint64_t addr, uint8_t page[PAGE_BYTES])
{
    pthread_mutex_lock(&sim->mutex);
    page_read(image_get(&sim->visible, addr), page);
    pthread_mutex_unlock(&sim->mutex);
}

void sim_device_poke(struct sim_device *sim, uint64_t addr, const uint8_t page[PAGE_BYTES])
{
    struct sim_page *copy = page_new(NULL);
    memcpy(copy->bytes, page, PAGE_BYTES);
    pthread_mutex_lock(&sim->mutex);
    show(sim, addr, copy);
    image_set(&sim->durable, addr, copy);
    pthread_mutex_unlock(&sim->mutex);
}

void sim_device_truncate(struct sim_device *sim, uint64_t pages)
{
    pthread_mutex_lock(&sim->mutex);
    for (uint64_t addr = pages; addr < sim->visible.pages.count; addr++)
        show(sim, addr, NULL);
    image_resize(&sim->visible, pages);
    image_resize(&sim->durable, pages);
    pthread_mutex_unlock(&sim->mutex);
}
