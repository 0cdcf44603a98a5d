/*
 * An input is the log after a sound checkpoint. Each record is: how many commits it skips and
 * holds, its next id, its changes with their size first, and the addresses of its pages likewise.
 */
#include "pager/log.h"
#include "tests/fuzz/forge.h"
#include "tests/fuzz/target.h"

#define RECORD_BYTES (8 * PAGE_BYTES) /* the most that the specimen's log takes */
#define CHANGE_BYTES_MAX (2 * PAGE_BYTES)
#define LOGGED_PAGES_MAX 4
#define RECORDS_MAX 6

static struct {
    struct sim_device *sim;
    struct root root;
} sound;

static void forge_changes(struct sim_device *sim, struct log_record *record)
{
    struct change change;
    for (struct reader r = log_changes(record); reader_left(&r) && !log_next_change(&r, &change);)
        if (change.kind == CHANGE_MAP && change.size > 8)
            forge_map(sim, record->bytes + (change.value - record->bytes) + 8, change.size - 8);
}

static void next_record(struct sim_device *sim, struct reader *input, struct log_record *record)
{
    record->first_seq = record->last_seq + 1 + get_varint(input);
    record->last_seq = record->first_seq + get_varint(input);
    record->next_id = get_varint(input);
    size_t size = get_varint(input);
    record->change_bytes = (uint32_t)MIN(size, MIN(reader_left(input), CHANGE_BYTES_MAX));
    memcpy(record->bytes + LOG_HEADER_BYTES, get_bytes(input, record->change_bytes),
           record->change_bytes);
    forge_changes(sim, record);
    record->logged_pages = 0;
    for (unsigned logged_pages = get8(input) % (LOGGED_PAGES_MAX + 1); logged_pages > 0;
         logged_pages--) {
        uint8_t page[PAGE_BYTES];
        uint64_t addr = get_varint(input);
        sim_device_peek(sim, addr, page);
        log_add_page(record, addr, page);
    }
}

void target_run(struct reader input)
{
    struct sim_device *sim = sim_device_copy(sound.sim);
    uint8_t bytes[RECORD_BYTES];
    struct log_record record = {sound.root.log_start, .last_seq = sound.root.seq, .bytes = bytes};
    for (unsigned i = 0; i < RECORDS_MAX && reader_left(&input); i++) {
        next_record(sim, &input, &record);
        REQUIRE(!log_write(&sim->device, &sound.root, &record));
        record.position += log_record_pages(&record);
    }
    specimen_exercise(sim);
    device_close(&sim->device);
}

static void put_record(struct writer *w, const struct log_record *record)
{
    put_varint(w, 0);
    put_varint(w, record->last_seq - record->first_seq);
    put_varint(w, record->next_id);
    put_varint(w, record->change_bytes);
    put_bytes(w, log_changes(record).at, record->change_bytes);
    put8(w, (uint8_t)record->logged_pages);
    for (uint32_t i = 0; i < record->logged_pages; i++) {
        uint64_t addr;
        log_page(record, i, &addr);
        put_varint(w, addr);
    }
}

/* Turns the specimen's own records into inputs, and takes them out of its log. */
void target_prepare(void)
{
    sound.sim = specimen_new(true);
    sound.root = forge_newest_root(sound.sim);
    REQUIRE(log_record_pages_max(&sound.root) * PAGE_BYTES == RECORD_BYTES);
    uint8_t bytes[RECORD_BYTES];
    uint8_t seed[RECORD_BYTES];
    const uint8_t zeros[PAGE_BYTES] = {0};
    struct writer w = writer_on(seed, sizeof(seed));
    struct log_record record = {.bytes = bytes};
    for (uint64_t at = sound.root.log_start;
         !log_read(&sound.sim->device, &sound.root, at, &record); at += log_record_pages(&record)) {
        put_record(&w, &record);
        target_seed(&w);
        sim_device_poke(sound.sim, 1 + at % sound.root.log_pages, zeros);
    }
    REQUIRE(writer_size(&w) > 0);
}
