; How a procedure shares its work among the idle cores, with POSIX threads. See `in_parallel` in jaxpr/procedures.py.
; A thread lives for one piece of work, so none spins or sleeps between solves, and a fork of the process needs no care.

; The cores, less the calls of native code that are running and the threads that those have started. See handler.ll.
@jaxsqp_idle_cores = external global i64

declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(i64, ptr)

; The function, its arguments, the first of the parts that are left, and the number of all parts.
%Job = type { ptr, ptr, i64, i64 }

; Start a thread for the later parts, run the first, and wait. If the system refuses a thread, run those here too.
define internal ptr @jaxsqp.parts(ptr %job) nounwind noinline {
entry:
  %later = alloca %Job
  %thread = alloca i64
  %all = load %Job, ptr %job
  %function = extractvalue %Job %all, 0
  %arguments = extractvalue %Job %all, 1
  %part = extractvalue %Job %all, 2
  %parts = extractvalue %Job %all, 3
  %next = add i64 %part, 1
  %is_last = icmp eq i64 %next, %parts
  br i1 %is_last, label %run, label %start
start:
  %rest = insertvalue %Job %all, i64 %next, 2
  store %Job %rest, ptr %later
  %error = call i32 @pthread_create(ptr %thread, ptr null, ptr @jaxsqp.parts, ptr %later)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %run, label %refused
refused:
  call ptr @jaxsqp.parts(ptr %later)
  br label %run
run:
  %must_wait = phi i1 [false, %entry], [true, %start], [false, %refused]
  call void %function(i64 %part, i64 %parts, ptr %arguments)
  br i1 %must_wait, label %wait, label %done
wait:
  %handle = load i64, ptr %thread
  call i32 @pthread_join(i64 %handle, ptr null)
  br label %done
done:
  ret ptr null
}

define internal void @jaxsqp.fork(ptr %function, ptr %arguments, i64 %most) nounwind noinline {
entry:
  %job = alloca %Job
  %wanted = sub i64 %most, 1
  br label %look
look:
  %idle = load atomic i64, ptr @jaxsqp_idle_cores seq_cst, align 8
  %taken = call i64 @llvm.smin.i64(i64 %idle, i64 %wanted)
  %has_help = icmp sgt i64 %taken, 0
  br i1 %has_help, label %take, label %alone
take:
  %left = sub i64 %idle, %taken
  %outcome = cmpxchg ptr @jaxsqp_idle_cores, i64 %idle, i64 %left seq_cst seq_cst
  %has_taken = extractvalue { i64, i1 } %outcome, 1
  br i1 %has_taken, label %share, label %look
share:
  %parts = add i64 %taken, 1
  %with_function = insertvalue %Job zeroinitializer, ptr %function, 0
  %with_arguments = insertvalue %Job %with_function, ptr %arguments, 1
  %all = insertvalue %Job %with_arguments, i64 %parts, 3
  store %Job %all, ptr %job
  call ptr @jaxsqp.parts(ptr %job)
  atomicrmw add ptr @jaxsqp_idle_cores, i64 %taken seq_cst
  ret void
alone:
  call void %function(i64 0, i64 1, ptr %arguments)
  ret void
}
