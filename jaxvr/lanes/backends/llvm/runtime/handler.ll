; The handler through which XLA calls every kernel. handler.py fills in the names that start with a dollar sign.
; The first group of structures is from xla/ffi/api/c_api.h, which jaxlib ships.

%List = type {i64, ptr, i64, ptr, ptr}                           ; size, extension, length, types, items
%Attributes = type {i64, ptr, i64, ptr, ptr, ptr}                ; size, extension, length, types, names, items
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List, %Attributes} ; size, extension, api, context, stage, ...
%Buffer = type {i64, ptr, i32, ptr}                              ; size, extension, type, data
%Scalar = type {i32, ptr}
%Extension = type {i64, i32, ptr, ptr}                           ; size, type, next, metadata
%Metadata = type {i64, i64, ptr, i32, i32, i32, i64}             ; size, version (four fields), traits, state's type
%Api = type {i64, ptr, i64, ptr, i32, i32, ptr, [13 x ptr]}
%State = type {i64, ptr, ptr, i32, ptr, ptr}                     ; size, extension, context, stage, type, state
%Schedule = type {i64, ptr, ptr, ptr, ptr}                       ; size, extension, context, task, its argument
%Error = type {i64, ptr, ptr, i32}                               ; size, extension, message, code

; One kernel on one grid. Its fields are named in _LaunchRecord, in ffi.py.
%Launch = type {i64, ptr, ptr, i64, i32, i32, i32, i32}
; One call of a launch, which several threads share. Its fields are the launch, the inputs, the outputs, the scratch
; memory, the parts of that given out, the helpers that are inside (with the sign bit set once the job is closed), its
; count of references, and in a cache line of its own the count of lanes taken.
%Job = type {ptr, ptr, ptr, ptr, i32, i32, i32, [32 x i32], i32, [32 x i32]}

declare ptr @calloc(i64, i64)
declare void @free(ptr)

@unknown = constant [73 x i8] c"jaxvr's native code is not in this process. Lower the function here too.\00"
@stopped = constant [31 x i8] c"jaxvr's call has been stopped.\00"
@exhausted = constant [26 x i8] c"jaxvr ran out of memory.\00\00"

; These two stand in for the functions that a thread waits with, in a process that lacks them.
define i32 @do_nothing() {
  ret i32 0
}

define i32 @yield_instead(i32 %microseconds) {
  %status = call i32 $yield_thread()
  ret i32 %status
}

; The entry point. When it is registered, XLA asks it for its version and for the type of its state. Later it calls it
; in one of two stages.
define ptr @handler(ptr %frame) {
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %inspect, label %staged
inspect:
  %type.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %type = load i32, ptr %type.at
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %describe, label %staged
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %major = getelementptr %Metadata, ptr %metadata, i32 0, i32 3
  %minor = getelementptr %Metadata, ptr %metadata, i32 0, i32 4
  %traits = getelementptr %Metadata, ptr %metadata, i32 0, i32 5
  %state = getelementptr %Metadata, ptr %metadata, i32 0, i32 6
  %id = load i64, ptr $type
  store i32 $major, ptr %major
  store i32 $minor, ptr %minor
  store i32 0, ptr %traits
  store i64 %id, ptr %state
  ret ptr null
staged:
  %stage.at = getelementptr %Frame, ptr %frame, i32 0, i32 4
  %stage = load i32, ptr %stage.at
  %first = icmp eq i32 %stage, 0
  %which = select i1 %first, ptr @instantiate, ptr @execute
  %error = call ptr %which(ptr %frame)
  ret ptr %error
}

; Calls the function that has this number in XLA_FFI_Api, after filling in the first fields of its arguments. Those
; used are Error_Create (0), Error_Destroy (2), State_Set (7), State_Get (8) and ThreadPool_Schedule (11).
define ptr @call_xla(ptr %frame, i32 %number, ptr %arguments, i64 %size) {
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %function.at = getelementptr %Api, ptr %api, i32 0, i32 7, i32 %number
  %function = load ptr, ptr %function.at
  %extension = getelementptr %List, ptr %arguments, i32 0, i32 1
  store i64 %size, ptr %arguments
  store ptr null, ptr %extension
  %answer = call ptr %function(ptr %arguments)
  ret ptr %answer
}

define ptr @call_xla_in_context(ptr %frame, i32 %number, ptr %arguments, i64 %size) {
  %from = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %to = getelementptr %State, ptr %arguments, i32 0, i32 2
  %context = load ptr, ptr %from
  store ptr %context, ptr %to
  %answer = call ptr @call_xla(ptr %frame, i32 %number, ptr %arguments, i64 %size)
  ret ptr %answer
}

; Makes an error. The codes are Abseil's: cancelled (1), not found (5) and resource exhausted (8).
define ptr @fail(ptr %frame, ptr %message, i32 %code) {
  %arguments = alloca %Error
  %message.at = getelementptr %Error, ptr %arguments, i32 0, i32 2
  %code.at = getelementptr %Error, ptr %arguments, i32 0, i32 3
  store ptr %message, ptr %message.at
  store i32 %code, ptr %code.at
  %error = call ptr @call_xla(ptr %frame, i32 0, ptr %arguments, i64 28)
  ret ptr %error
}

; Sets (7) or gets (8) the launch that this place in a program keeps.
define ptr @state(ptr %frame, i32 %number, ptr %launch.at) {
  %arguments = alloca %State
  %stage = getelementptr %State, ptr %arguments, i32 0, i32 3
  %type = getelementptr %State, ptr %arguments, i32 0, i32 4
  %state = getelementptr %State, ptr %arguments, i32 0, i32 5
  %before = load ptr, ptr %launch.at
  store i32 0, ptr %stage
  store ptr $type, ptr %type
  store ptr %before, ptr %state
  %error = call ptr @call_xla_in_context(ptr %frame, i32 %number, ptr %arguments, i64 48)
  %after = load ptr, ptr %state
  store ptr %after, ptr %launch.at
  ret ptr %error
}

; Once, when a program is compiled or read from a cache: finds the launch that its one attribute names.
define ptr @instantiate(ptr %frame) {
  %launch.at = alloca ptr
  %items.at = getelementptr %Frame, ptr %frame, i32 0, i32 7, i32 5
  %items = load ptr, ptr %items.at
  %scalar = load ptr, ptr %items
  %value.at = getelementptr %Scalar, ptr %scalar, i32 0, i32 1
  %value = load ptr, ptr %value.at
  %name = load i64, ptr %value
  store ptr null, ptr %launch.at
  call void $find(i64 %name, ptr %launch.at)
  %launch = load ptr, ptr %launch.at
  %missing = icmp eq ptr %launch, null
  br i1 %missing, label %refuse, label %keep
keep:
  %error = call ptr @state(ptr %frame, i32 7, ptr %launch.at)
  ret ptr %error
refuse:
  %refusal = call ptr @fail(ptr %frame, ptr @unknown, i32 5)
  ret ptr %refusal
}

; When the program is destroyed.
define void @release(ptr %launch) {
  store atomic i64 0, ptr %launch release, align 8
  ret void
}

; Writes the addresses of a list's buffers.
define void @addresses(ptr %list, i64 %length, ptr %addresses) {
entry:
  %items.at = getelementptr %List, ptr %list, i32 0, i32 4
  %items = load ptr, ptr %items.at
  br label %test
test:
  %j = phi i64 [0, %entry], [%next, %copy]
  %more = icmp slt i64 %j, %length
  br i1 %more, label %copy, label %done
copy:
  %buffer.at = getelementptr ptr, ptr %items, i64 %j
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  %to = getelementptr ptr, ptr %addresses, i64 %j
  store ptr %data, ptr %to
  %next = add i64 %j, 1
  br label %test
done:
  ret void
}

; Runs the kernel until no lanes are left, in this thread's own part of the scratch memory.
define void @work(ptr %job) {
  %inputs.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %outputs.at = getelementptr %Job, ptr %job, i32 0, i32 2
  %scratch.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %parts = getelementptr %Job, ptr %job, i32 0, i32 4
  %taken = getelementptr %Job, ptr %job, i32 0, i32 8
  %launch.at = load ptr, ptr %job
  %launch = load %Launch, ptr %launch.at
  %kernel = extractvalue %Launch %launch, 1
  %stop = extractvalue %Launch %launch, 2
  %bytes = extractvalue %Launch %launch, 3
  %count = extractvalue %Launch %launch, 5
  %padded = extractvalue %Launch %launch, 6
  %stride = extractvalue %Launch %launch, 7
  %inputs = load ptr, ptr %inputs.at
  %outputs = load ptr, ptr %outputs.at
  %scratch = load i64, ptr %scratch.at
  %part = atomicrmw add ptr %parts, i32 1 monotonic
  %part.wide = zext i32 %part to i64
  %offset = mul i64 %part.wide, %bytes
  %start = add i64 %scratch, %offset
  %beyond = add i64 %start, 63
  %aligned = and i64 %beyond, -64
  %thread_scratch = inttoptr i64 %aligned to ptr
  call void %kernel(ptr %inputs, ptr %outputs, ptr %thread_scratch, ptr %stop, ptr %taken, i32 %count, i32 %padded, i32 %stride)
  ret void
}

; The last thread to let go of a job frees it.
define void @drop_reference(ptr %job) {
  %references = getelementptr %Job, ptr %job, i32 0, i32 6
  %before = atomicrmw sub ptr %references, i32 1 acq_rel
  %last = icmp eq i32 %before, 1
  br i1 %last, label %free, label %done
free:
  call void @free(ptr %job)
  br label %done
done:
  ret void
}

; A task on XLA's thread pool. One that starts after the job was closed touches nothing but the job.
define void @help(ptr %job) {
  %inside = getelementptr %Job, ptr %job, i32 0, i32 5
  %before = atomicrmw add ptr %inside, i32 1 acq_rel
  %open = icmp sge i32 %before, 0
  br i1 %open, label %work, label %leave
work:
  call void @work(ptr %job)
  br label %leave
leave:
  atomicrmw sub ptr %inside, i32 1 acq_rel
  call void @drop_reference(ptr %job)
  ret void
}

; The caller works too, and waits only for helpers that have started. So a busy pool can slow it, but never hang it.
define ptr @execute(ptr %frame) {
entry:
  %launch.at = alloca ptr
  %schedule = alloca %Schedule
  store ptr null, ptr %launch.at
  %error = call ptr @state(ptr %frame, i32 8, ptr %launch.at)
  %failed = icmp ne ptr %error, null
  br i1 %failed, label %pass_on, label %allocate
pass_on:
  ret ptr %error
allocate:
  %job = call ptr @calloc(i64 1, i64 ptrtoint (ptr getelementptr (%Job, ptr null, i32 1) to i64))
  %none = icmp eq ptr %job, null
  br i1 %none, label %give_up, label %prepare
give_up:
  %exhaustion = call ptr @fail(ptr %frame, ptr @exhausted, i32 8)
  ret ptr %exhaustion
prepare:
  %launch = load ptr, ptr %launch.at
  %arguments = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %n.at = getelementptr %List, ptr %arguments, i32 0, i32 2
  %m.at = getelementptr %List, ptr %results, i32 0, i32 2
  %n = load i64, ptr %n.at
  %m = load i64, ptr %m.at
  %inputs = alloca ptr, i64 %n
  %buffers = alloca ptr, i64 %m
  call void @addresses(ptr %arguments, i64 %n, ptr %inputs)
  call void @addresses(ptr %results, i64 %m, ptr %buffers)
  %scratch = load ptr, ptr %buffers                              ; it is the first result
  %outputs = getelementptr ptr, ptr %buffers, i32 1
  %inputs.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %outputs.at = getelementptr %Job, ptr %job, i32 0, i32 2
  %scratch.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %inside = getelementptr %Job, ptr %job, i32 0, i32 5
  %references = getelementptr %Job, ptr %job, i32 0, i32 6
  %threads.at = getelementptr %Launch, ptr %launch, i32 0, i32 4
  %threads = load i32, ptr %threads.at
  %task = getelementptr %Schedule, ptr %schedule, i32 0, i32 3
  %argument = getelementptr %Schedule, ptr %schedule, i32 0, i32 4
  store ptr %launch, ptr %job
  store ptr %inputs, ptr %inputs.at
  store ptr %outputs, ptr %outputs.at
  store ptr %scratch, ptr %scratch.at
  store i32 %threads, ptr %references
  store ptr @help, ptr %task
  store ptr %job, ptr %argument
  br label %recruit
recruit:
  %asked = phi i32 [1, %prepare], [%asked.next, %ask], [%asked.next, %do_without]
  %asked.next = add i32 %asked, 1
  %more = icmp slt i32 %asked, %threads
  br i1 %more, label %ask, label %work
ask:
  %refusal = call ptr @call_xla_in_context(ptr %frame, i32 11, ptr %schedule, i64 40)
  %refused = icmp ne ptr %refusal, null
  br i1 %refused, label %do_without, label %recruit
do_without:                                                      ; there is no pool
  %dropped = getelementptr %Schedule, ptr %schedule, i32 0, i32 2
  store ptr %refusal, ptr %dropped
  call ptr @call_xla(ptr %frame, i32 2, ptr %schedule, i64 24)
  call void @drop_reference(ptr %job)
  br label %recruit
work:
  call void @work(ptr %job)
  atomicrmw or ptr %inside, i32 -2147483648 acq_rel              ; closed
  br label %wait
wait:
  %waited = phi i64 [0, %work], [%waited.next, %yield], [%waited.next, %sleep]
  %waited.next = add i64 %waited, 1
  %now = load atomic i32, ptr %inside acquire, align 4
  %alone = icmp eq i32 %now, -2147483648
  br i1 %alone, label %finish, label %pause
pause:
  %briefly = icmp slt i64 %waited, 2000
  br i1 %briefly, label %yield, label %sleep
yield:
  call i32 $yield_thread()
  br label %wait
sleep:
  call i32 $sleep(i32 100)                                       ; microseconds
  br label %wait
finish:
  call void @drop_reference(ptr %job)
  %stop.at = getelementptr %Launch, ptr %launch, i32 0, i32 2
  %stop = load ptr, ptr %stop.at
  %signal = load volatile i32, ptr %stop
  %cut = icmp ne i32 %signal, 0
  br i1 %cut, label %cancel, label %succeed
cancel:
  %cancellation = call ptr @fail(ptr %frame, ptr @stopped, i32 1)
  ret ptr %cancellation
succeed:
  ret ptr null
}
